"""Windows, lags and the members of a panel, as events that a state goes through in turn."""
