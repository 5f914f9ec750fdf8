"""Array mathematics that knows nothing of models or data."""
