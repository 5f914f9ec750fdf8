"""Start values from the data, and the global search for each family of models."""
