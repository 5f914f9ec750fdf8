"""Estimation of Lévy-driven CARMA, MCARMA and linear state space models in JAX.

Importing this package turns on JAX's 64-bit mode.
"""

import lazy_loader

from carmajax.core.compilation import source as _source  # noqa: F401 (it notes the files now)
from carmajax.core.runtime import configure
from carmajax.core.version import __version__ as __version__

configure()

# The public names are listed in __init__.pyi. They load on first use, so that the command line
# can answer --help without waiting for JAX.
__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
