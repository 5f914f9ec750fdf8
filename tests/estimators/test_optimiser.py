"""The optimiser loop on a function whose minimum is known."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from carmajax.estimators.search.optimiser import descend, minimiser

STARTS = np.array([[-1.2, 1.0], [2.0, -1.0], [0.0, 2.5]])


def valley(z, centre):
    """Rosenbrock's function, undefined far from its minimum at (centre, centre²)."""
    value = (centre - z[0]) ** 2 + 100 * (z[1] - z[0] ** 2) ** 2
    return jnp.where(jnp.abs(z).max() < 3, value, jnp.nan)


@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()], ids=["bfgs", "optax"])
def test_converges_under_vmap(optimizer):
    def solve(z):
        return descend(partial(valley, centre=1.5), z, np.eye(2), np.ones(2), 1e-14, 300, optimizer)

    solutions = jax.vmap(solve)(STARTS)
    assert solutions.converged.all()
    np.testing.assert_allclose(solutions.z, [[1.5, 2.25]] * 3, rtol=1e-5)


def test_status_and_fixed_coordinates():
    def solve(z, scales, budget):
        rows = (np.stack([x, x]) for x in (z, np.diag(scales), scales))
        found = minimiser(valley)(1.5, *rows, np.array([False, True]), 1e-14, budget)[0]
        assert found.evaluations[0] == 0
        return jax.tree.map(lambda x: x[1], found)

    assert not solve(STARTS[0], np.ones(2), 5).converged
    invalid = solve(np.array([5.0, 5.0]), np.ones(2), 300)
    assert invalid.value == np.inf and not invalid.converged and invalid.evaluations == 1
    np.testing.assert_allclose(solve(STARTS[0], np.array([0.0, 1.0]), 300).z, [-1.2, 1.44])
