"""One CARMA model for each series, with correlated drivers."""
