"""Maximum likelihood for structural VARMA models."""
