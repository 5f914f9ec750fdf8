"""Inputs that drive the dynamics: as users give them, and on the clock of the data."""
