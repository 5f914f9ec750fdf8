"""One file or folder for each estimator, and their table."""
