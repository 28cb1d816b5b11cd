"""Where the matrix of each step comes from: a formula of the samples, or a table."""
