"""CARMA models of one series."""
