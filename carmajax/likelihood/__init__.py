"""Kalman filters and the objectives built on them."""
