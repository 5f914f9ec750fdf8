"""Further views of a fit: its figures, states, lags and members."""
