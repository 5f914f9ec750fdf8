"""Models that a user's function builds."""
