"""State space models, which are fitted in their own parameters."""
