"""What a process is, and its maps to unconstrained coordinates."""
