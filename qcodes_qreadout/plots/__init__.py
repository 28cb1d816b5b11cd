"""Arrays and Datasets in, figures out. No other layer imports matplotlib."""
