"""Compiled programs: their keys, their cache on disk, and the notice of a long wait."""
