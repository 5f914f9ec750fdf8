"""What `Fit.posterior` gives back, and its predictions."""
