"""Estimators that outliers cannot ruin (Fasen-Hartmann and Kimmig 2020)."""
