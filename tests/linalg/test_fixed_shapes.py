"""What compiled code computes with fixed shapes, against NumPy and SciPy."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg

from carmajax.inference.sandwich import long_run_covariance
from carmajax.likelihood.whittle import leading_grid, whole_grid
from carmajax.linalg import masked, polynomials
from carmajax.linalg.eigen import eigenvalues
from carmajax.linalg.pairs import pair_transition

SEEDS = st.integers(0, 2**32 - 1)
jitted = {x: jax.jit(x) for x in (eigenvalues, pair_transition, polynomials.mirrored)}


@given(
    a=st.floats(-4, 4),
    ratio=st.one_of(st.floats(-9, 4), st.sampled_from([0.0, 1e-9, -1e-9])),
    h=st.floats(-6, 2),
)
def test_a_pairs_transition_is_the_matrix_exponential(a, ratio, h):
    """`ratio` is zero where the roots meet."""
    a, b, h = 10**a, 0.25 * 10 ** (2 * a + ratio), 10 ** (h - a)
    c, s, _ = jitted[pair_transition](a, b, h)
    drift = np.array([[0, b**0.5], [-(b**0.5), -a]])
    found = c * np.eye(2) + s * (drift + a / 2 * np.eye(2))
    np.testing.assert_allclose(found, linalg.expm(drift * h), atol=1e-12)


@given(seed=SEEDS, size=st.sampled_from([2, 5]))
def test_eigenvalues_that_span_many_decades(seed, size):
    rng = np.random.default_rng(seed)
    roots = polynomials.factor_roots(10 ** rng.uniform(-4, 4, size))
    found = np.asarray(jitted[eigenvalues](linalg.companion(np.poly(roots).real)))
    assert np.all(abs(found[:, None] - roots).min(axis=0) < 1e-7 * abs(roots))
    assert np.count_nonzero(found.imag) == np.count_nonzero(roots.imag)
    factors = polynomials.to_factors(found)
    np.testing.assert_allclose(polynomials.from_factors(factors), np.poly(roots).real, rtol=1e-6)


@given(seed=SEEDS, size=st.sampled_from([3, 4]))
def test_a_mirrored_polynomial_is_stable_with_the_same_modulus(seed, size):
    given, axis = np.random.default_rng(seed).normal(size=size), 1j * np.array([0, 0.5, 2.0])
    found = np.asarray(jitted[polynomials.mirrored](given))
    np.testing.assert_allclose(
        abs(np.polyval(found, axis)), abs(np.polyval(given, axis)), rtol=1e-7
    )
    assert np.all(np.roots(found).real <= 0)


def test_masked_statistics():
    rng = np.random.default_rng(0)
    values, keep = rng.normal(size=60) - 1, rng.permutation(60) < 41
    packed, inside = jax.jit(masked.compacted)(values, keep)
    np.testing.assert_array_equal(packed, np.pad(values[keep], (0, 19)))
    assert inside.sum() == 41 and jax.jit(masked.median)(values, keep) == np.median(values[keep])


@pytest.mark.parametrize(("order", "rows"), [(0, 150), (2, 150), (15, 40_001)])
def test_a_padded_sandwich_is_that_of_the_rows_and_columns_in_use(order, rows):
    scores = np.random.default_rng(0).normal(size=(rows, 2)).cumsum(axis=1)
    found = jax.jit(long_run_covariance)(np.pad(scores, ((0, 106), (1, 0))), order, rows, 2)
    expected = np.pad(long_run_covariance(scores, order), ((1, 0), (1, 0)))
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-12)


def test_the_periodogram_of_leading_rows():
    values = np.random.default_rng(0).normal(size=(37, 2))
    found, whole = jax.jit(leading_grid)(np.pad(values, ((0, 27), (0, 0))), 37), whole_grid(values)
    for name in ("omega", "share", "power"):
        np.testing.assert_allclose(getattr(found, name)[..., :38], getattr(whole, name), atol=1e-13)
    assert not np.any(found.share[38:])
