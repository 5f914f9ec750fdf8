"""Start values, the optimiser loop, and one file for each estimator."""
