"""Public functions that need a model and no data."""
