"""Checks of a finished estimate against its data."""
