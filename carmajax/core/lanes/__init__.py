"""Traced code for one member of a batch, which runs well when `vmap` puts members side by side."""
