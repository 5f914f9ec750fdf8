"""What follows from a model alone, before there are any data."""
