"""One process that several series show with their own delays."""
