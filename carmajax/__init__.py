"""Estimation of Lévy-driven CARMA, MCARMA and linear state space models in JAX.

Importing this package turns on JAX's 64-bit mode.
"""

import lazy_loader

from carmajax._runtime import configure

__version__ = "0.1.0"

configure()

# The public names are listed in __init__.pyi. They load on first use, so that the command line
# can answer --help without waiting for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
