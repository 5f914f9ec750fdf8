"""Fits with lags, whose likelihood is too rough in them for a Hessian."""
