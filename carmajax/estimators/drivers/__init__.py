"""A driver's increments from data, and its law from the increments."""
