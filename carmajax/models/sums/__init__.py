"""Sums of independent parts, and the parts that do not decay."""
