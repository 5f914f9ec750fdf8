"""The Gaussian likelihood as the objective of fits and of profiles, which share its program."""
