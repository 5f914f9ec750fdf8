"""From start values to a confirmed optimum: the compiled search, and the wide one behind it."""
