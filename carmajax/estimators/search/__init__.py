"""From start values to a confirmed optimum, inside compiled code."""
