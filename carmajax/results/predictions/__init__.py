"""Predictions, their laws, and their record on past data."""
