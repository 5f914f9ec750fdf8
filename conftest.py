"""Settings shared by the tests and the docstring examples."""

import jax
import matplotlib
import numpy as np
import pytest
from hypothesis import settings

import carmajax as cj

matplotlib.use("agg")
jax.config.update("jax_numpy_rank_promotion", "raise")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def _example_names(doctest_namespace):
    doctest_namespace.update(cj=cj, np=np, jax=jax)
