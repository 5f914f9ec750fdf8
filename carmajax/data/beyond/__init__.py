"""Rows beyond those of a fit: the times that are asked for, and new data."""
