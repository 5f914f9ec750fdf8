"""Rows beyond those of a fit: the times that are asked for, the inputs, and new data."""
