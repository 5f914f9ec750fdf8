"""What the members of a panel have beside their dynamics: a level, and a start."""
