"""Many series, each for a fit of its own."""
