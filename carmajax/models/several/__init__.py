"""Several series with trends: parts that are correlated, and cointegration."""
