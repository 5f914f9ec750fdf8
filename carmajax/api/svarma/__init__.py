"""The front door for structural VARMA models, and its results."""
