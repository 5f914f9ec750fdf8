"""Intervals from the restricted profile likelihood."""
