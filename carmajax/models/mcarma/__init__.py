"""Multivariate CARMA models in echelon form."""
