"""Maps from unconstrained coordinates to models, in units that make the data of order one."""
