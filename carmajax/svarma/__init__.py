"""Structural VARMA models with independent shocks, on the shared layers below."""
