"""Settings shared by the tests and the docstring examples."""

import os
import shutil
import tempfile

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

from tests import shapes

# The hook stays in place, because the package loads its modules on first use.
install_import_hook("carmajax", f"{shapes.__name__}.checked")

import carmajax as cj  # noqa: E402

matplotlib.use("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# For the workers, which inherit it. With every core busy, BLAS threads wait on one another, and
# the dense references' many tiny products take tens of times as long.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def pytest_configure(config):
    """Compiling is most of the tests' time, so all processes of one run share what they compile.

    The default tests also halve it by leaving the machine code unoptimised. Slow tests do not.
    """
    if config.option.markexpr == "not slow" and "JAX_DISABLE_MOST_OPTIMIZATIONS" not in os.environ:
        os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
        jax.config.update("jax_disable_most_optimizations", True)
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:  # the package's own cache goes there too
        folder = tempfile.mkdtemp(prefix="carmajax-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(cj=cj, np=np, jax=jax)
