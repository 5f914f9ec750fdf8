"""What is built from many fits: profiles, the choice of an order, and simulated data sets."""
