"""Tests and intervals that a fit offers beyond its standard errors."""

from carmajax.api.fitted import Fitted


class Checks(Fitted):
    """The methods of `Fit` that test the model and its parameters."""
