"""Models that hold a process, and add parameters of their own to it."""
