"""Inputs that drive the dynamics: as users give them, and as courses in time."""
