"""Parameters that acquire when they are read, and the guards on what a dataset stores of them."""
