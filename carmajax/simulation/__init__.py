"""Drivers and sample paths."""
