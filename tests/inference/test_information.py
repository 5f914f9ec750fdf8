"""Information, limit covariances and identifiability, against dense algebra and known values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate

import carmajax as cj
from tests.oracles import BIVARIATE, SIGMA, M, T, dense_covariance, finite_difference, from_poles

JUMPS = cj.levy.CompoundPoisson(0.2)
FOLDED = cj.MCARMA((1, 2), [-1, -2, 1, -2, -3, 1, 2], SIGMA)


def tied_ou(theta):
    return cj.CARMA(-theta, [1.0])


def deviations(model, **keywords):
    return np.sqrt(np.diag(cj.asymptotic_covariance(model, **keywords)))


def dense_information(model, t, yerr):
    errors = np.broadcast_to(yerr, (len(t), len(model.state_space().C))).ravel()
    seen = np.isfinite(errors)

    def covariance(params):
        return dense_covariance(model.with_params(params), t)[np.ix_(seen, seen)]

    def mean(params):
        level = model.with_params(params).state_space().mean
        return np.tile(level, len(t))[seen] if level is not None else np.zeros(seen.sum())

    precision = np.linalg.inv(covariance(model.params) + np.diag(errors[seen] ** 2))
    relative = precision @ np.moveaxis(finite_difference(covariance, model.params), -1, 0)
    shifts = finite_difference(mean, model.params)
    return 0.5 * np.einsum("iab,jba->ij", relative, relative) + shifts.T @ precision @ shifts


def test_published_limits_of_carma_models():
    np.testing.assert_allclose(deviations(M), [1.5953, 2.8912, 2.6716, 1.3764], rtol=1e-4)
    for method in ("qml", "whittle", "adjusted_whittle"):
        found = deviations(M, driver=JUMPS, method=method)
        np.testing.assert_allclose(found, [1.5953, 2.8912, 3.5393, 1.9247], rtol=1e-4)
    ou = cj.CARMA([0.5], [1.0])
    np.testing.assert_allclose(deviations(ou), [1.3108, 0.8946], rtol=1e-4)
    np.testing.assert_allclose(deviations(ou, driver=JUMPS), [1.3108, 2.204], rtol=3e-4)


@pytest.mark.slow
def test_cramer_rao_bounds_of_the_replacement_examples():
    bound = [0.0496, 0.0190, 0.0990, 0.0612, 0.0353, 0.0971, 0.0770, 0.0495, 0.0294, 0.0315]
    np.testing.assert_allclose(deviations(BIVARIATE) / np.sqrt(2000), bound, rtol=5e-3)
    variances = deviations(cj.CARMA([1, 4, 1], [1, 1])) ** 2 / 1000
    assert [float(f"{x:.2g}") for x in variances] == [0.0063, 0.021, 0.047, 0.021, 0.0053]


@pytest.mark.parametrize("theta", [-0.05, -0.5, -2.0])
def test_adjusted_whittle_has_the_closed_form_for_an_ou_process(theta):
    model = cj.Parametric(tied_ou, [theta])
    for driver in (None, JUMPS):
        found = cj.asymptotic_covariance(model, method="adjusted_whittle", driver=driver)
        np.testing.assert_allclose(found, [[np.expm1(-2 * theta)]], rtol=1e-9)
    assert cj.asymptotic_covariance(model)[0, 0] < found[0, 0]


@pytest.mark.slow
def test_a_skewed_driver_ties_the_mean_to_the_scale():
    """For an AR(1) the mean and the innovation variance are averages of e and e²."""
    phi, driver = 0.6, cj.levy.Gamma(2.0)
    model = cj.DiscreteStateSpace([[phi]], [[1.0]], [[1.0]], mean=0.0)
    ar = cj.Parametric(lambda x: model.with_params(jnp.r_[x[0], 1.0, x[1:]]), [phi, 1.0, 0.0])
    third, fourth = (x.item() for x in driver.standard_cumulants(1))
    cross = third / (1 - phi)
    expected = [[1 - phi**2, 0, 0], [0, 2 + fourth, cross], [0, cross, (1 - phi) ** -2]]
    np.testing.assert_allclose(cj.asymptotic_covariance(ar, driver=driver), expected, atol=1e-10)

    # Sampled, an OU process is an AR(1) whose shocks have cumulants k_r (1 - φ^r) / (r a).
    a = 0.5
    second, third = -np.expm1(-2 * a) / (2 * a), third * -np.expm1(-3 * a) / (3 * a)
    found = cj.asymptotic_covariance(cj.CARMA([a], [1.0], 0.0), driver=driver)
    np.testing.assert_allclose(found[2, :2], [0, third / (2 * second * -np.expm1(-a))], atol=1e-10)


def test_the_information_of_a_design_is_the_dense_one():
    t, yerr = T[:60][::-1], np.linspace(0.0, 0.5, 60)[:, None]
    found = cj.fisher_information(M, t=t, yerr=yerr)
    np.testing.assert_allclose(found, dense_information(M, t, yerr), rtol=1e-7)


@pytest.mark.slow
def test_a_design_with_means_and_entries_that_are_not_observed():
    model = cj.MCARMA((1, 2), BIVARIATE.coefficients, SIGMA, [1.0, 2.0])
    yerr = np.full((40, 2), 0.1)
    yerr[::3, 1], yerr[5] = np.inf, np.nan
    found = cj.fisher_information(model, t=T[:40], yerr=yerr)
    np.testing.assert_allclose(found, dense_information(model, T[:40], yerr), rtol=1e-6, atol=1e-7)
    totals = [cj.fisher_information(model, t=0.7 * np.arange(n), yerr=0.2) for n in (100, 101)]
    row = cj.fisher_information(model, dt=0.7, yerr=0.2)
    np.testing.assert_allclose(totals[1] - totals[0], row, rtol=1e-7, atol=1e-9)


@given(st.floats(0.1, 3), st.floats(0.1, 6), st.floats(0.2, 2), st.floats(0.3, 1))
def test_a_row_adds_the_information_of_a_long_series(a1, a2, b1, dt):
    model = cj.CARMA([a1, a2], [2.0, b1])
    totals = [cj.fisher_information(model, t=dt * np.arange(n)) for n in (127, 128)]
    row = cj.fisher_information(model, dt=dt)
    np.testing.assert_allclose(totals[1] - totals[0], row, atol=1e-6 * abs(row).max())


def test_slow_poles_and_sharp_peaks():
    a = 1e-7
    slow = cj.asymptotic_covariance(cj.CARMA([a], [1.0]))
    np.testing.assert_allclose(slow[0, 0], np.expm1(2 * a), rtol=1e-6)

    peaked = from_poles([-1e-5 + 1j, -1e-5 - 1j], [1.0, 0.5])
    offsets = np.geomspace(1e-9, 1, 2001)
    omega = np.concatenate([1 - offsets[::-1], 1 + (np.pi - 1) * offsets])

    def log_density(params):
        return np.log(peaked.with_params(params).spectral_density(omega, dt=1.0))

    slopes = finite_difference(log_density, peaked.params, step=1e-7)
    expected = integrate.simpson(slopes**2, x=omega, axis=0) / (2 * np.pi)
    np.testing.assert_allclose(np.diag(cj.fisher_information(peaked)), expected, rtol=1e-5)


@pytest.mark.slow
def test_the_information_is_differentiable_in_the_design():
    def regular(x):
        return jnp.linalg.slogdet(cj.fisher_information(M.with_params(x[1:]), dt=x[0]))[1]

    def survey(x):
        return jnp.linalg.slogdet(cj.fisher_information(M, t=x[1:], yerr=x[0]))[1]

    def limit(x):
        return cj.asymptotic_covariance(M, dt=x[0], driver=cj.levy.CompoundPoisson(x[1])).trace()

    cases = [(regular, np.r_[0.8, M.params]), (survey, np.r_[0.1, T[:12]]), (limit, np.r_[1, 0.2])]
    for function, x in cases:
        found = jax.jit(jax.grad(function))(x)
        np.testing.assert_allclose(found, finite_difference(function, x), rtol=1e-6, atol=1e-8)


def test_the_defective_published_examples_are_not_identified():
    fold = cj.identifiability(FOLDED)
    assert (fold.identified, fold.rank, fold.undetermined[0]) == (False, 9, "theta6")
    direction = fold.null_directions[0] * np.sign(fold.null_directions[0, 5])
    np.testing.assert_allclose(direction[5:7], [0.968, -0.252], atol=1e-3)
    assert "fold" in fold.problems[0] and "C B is singular" in fold.problems[0]

    all_pass = cj.identifiability(cj.CARMA([2, 2, 1], [-1, 1]))
    assert (all_pass.identified, all_pass.rank) == (False, 4)
    assert "mirrors the pole at -1" in all_pass.problems[0]
    for model in (BIVARIATE, cj.CARMA([1, 4, 1], [1, 1])):
        found = cj.identifiability(model)
        assert found.identified and found.rank == len(model.params) and not found.problems


def test_the_all_pass_example_as_published_has_rank_three():
    def build(x):  # Fasen-Hartmann and Kimmig (2020), section 6
        return cj.CARMA(-x[2::-1], jnp.array([x[0], x[4] - x[2] * x[3], x[3]]))

    model = cj.Parametric(build, [-1, -2, -2, 0, 1])
    found = cj.identifiability(model)
    assert (found.identified, found.rank) == (False, 3)
    assert any("all-pass" in problem for problem in found.problems)


@pytest.mark.parametrize(
    ("model", "dt", "rank", "words"),
    [
        (cj.CARMA([3, 2], [1, 1]), 1.0, 3, "cancel at -1"),
        (cj.CARMA([3, 2], [0, 1]), 1.0, 3, "imaginary axis"),
        (cj.CARMA([3, 2], [1, 0]), 1.0, 3, "zero at infinity"),
        (M, 3.0, 4, "aliasing"),
        (cj.CARMA([41, 40], [3, 1]), 1.0, 3, "too fast"),
        (cj.StateSpace([[-0.5]], [[1.0]], [[1.0]], 1.0), 1.0, 2, "redundant"),
    ],
)
def test_the_cause_is_named(model, dt, rank, words):
    found = cj.identifiability(model, dt=dt)
    assert (found.identified, found.rank) == (False, rank)
    assert words in " ".join(found.problems) and "Not identified" in repr(found)


@pytest.mark.slow
def test_a_hidden_mode_is_named():
    model = cj.StateSpace(np.diag([-1.0, -2.0]), [1.0, 1.0], [[1.0, 0.0]], 1.0)
    assert "the mode at -2 does not reach the output" in cj.identifiability(model).problems[0]


@pytest.mark.parametrize(("time", "scale"), [(1e-6, 1e9), (86400.0, 1e-15)])
def test_the_rank_does_not_depend_on_units(time, scale):
    for (a1, a2), rank in (((0.6, 2.0), 4), ((3.0, 2.0), 3)):
        model = cj.CARMA([a1 / time, a2 / time**2], [scale / time, scale])
        assert cj.identifiability(model, dt=time).rank == rank


def test_bad_input():
    with pytest.raises(ValueError, match="not identified.*cancel"):
        cj.asymptotic_covariance(cj.CARMA([3, 2], [1, 1]))
    with pytest.raises(ValueError, match="single series"):
        cj.asymptotic_covariance(BIVARIATE, method="adjusted_whittle")
    with pytest.raises(ValueError, match="method must be"):
        cj.asymptotic_covariance(M, method="robust")
    with pytest.raises(TypeError, match="driver"):
        cj.asymptotic_covariance(M, driver="nig")
    with pytest.raises(ValueError, match="duplicate"):
        cj.fisher_information(M, t=[0.0, 1.0, 1.0])
    with pytest.raises(ValueError, match="not both"):
        cj.fisher_information(M, t=T, dt=2.0)
    with pytest.raises(ValueError, match="give t"):
        cj.fisher_information(M, yerr=[0.1, 0.2])
    with pytest.raises(ValueError, match="not negative"):
        cj.fisher_information(M, t=T, yerr=-1.0)
    with pytest.raises(ValueError, match="dt must be positive"):
        cj.identifiability(M, dt=0.0)
