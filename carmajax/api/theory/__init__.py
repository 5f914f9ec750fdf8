"""Front doors that need a model and no data."""
