"""Arrays, pandas objects and files, turned into validated observations."""
