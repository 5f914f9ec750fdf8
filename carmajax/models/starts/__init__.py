"""What the families find their start values with."""
