"""Two families that the package has never heard of get fits, paths and predictions."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import carmajax as cj
from carmajax.models.base import Model
from carmajax.models.coordinates import Coordinates
from carmajax.models.parameters import as_mean, mean_blocks
from carmajax.models.state_space.continuous import unchecked_space
from carmajax.models.system import System

T = np.cumsum(np.random.default_rng(0).uniform(0.2, 1.0, 150))
NEW = np.array([T[40] + 0.1, T[-1] + 0.5, T[-1] + 3.0])
ERROR = 0.2


def rotation(rate, frequency):
    return jnp.array([[-rate, frequency], [-frequency, -rate]])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CycleCoordinates(Coordinates):
    """The logarithms of the parameters."""

    size = 3

    def system(self, z, units):
        rate, frequency, sd = jnp.exp(z)
        diffusion = 2 * rate * sd**2 * jnp.eye(2)
        return System(rotation(rate, frequency), diffusion, jnp.eye(1, 2), jnp.zeros(1))

    def params(self, z, units):
        return jnp.exp(z) * jnp.array([1 / units.time, 1 / units.time, units.scale[0]])

    def locate(self, params, units):
        return jnp.log(params / self.params(np.zeros(3), units))


class Cycle(Model):
    """The autocovariance is sd² exp(-rate |h|) cos(frequency h)."""

    values: jax.Array
    mean: jax.Array | None

    def __init__(self, values, mean=None):
        self.values, self.mean = jnp.asarray(values), as_mean(mean, 1)

    def _space(self):
        rate, frequency, sd = self.values
        loading = jnp.sqrt(2 * rate) * sd * jnp.eye(2)
        return unchecked_space(
            rotation(rate, frequency), loading, np.eye(1, 2), np.eye(2), self.mean
        )

    def _blocks(self):
        return [(["rate", "frequency", "sd"], self.values), *mean_blocks(self.mean)]

    def _from_blocks(self, blocks):
        return Cycle(*blocks)

    def _coordinates(self, rates):
        return CycleCoordinates()


class Walk(Model):
    """Brownian motion from a start of unit variance. It has no stationary covariance."""

    sd: jax.Array

    def _space(self):
        return unchecked_space(np.zeros((1, 1)), self.sd[None], np.eye(1), np.eye(1), None)

    def _system(self):
        return dataclasses.replace(self._space()._system(), initial=np.eye(1))

    def _blocks(self):
        return [(["sd"], self.sd)]

    def _from_blocks(self, blocks):
        return Walk(*blocks)


def cycle_moments(params, t):
    rate, frequency, sd, mean = params
    gaps = abs(np.subtract.outer(t, t))
    return mean, sd**2 * np.exp(-rate * gaps) * np.cos(frequency * gaps)


def walk_moments(params, t):
    return 0.0, 1 + params[0] ** 2 * (np.minimum.outer(t, t) - T[0])


FAMILIES = {
    "cycle": (Cycle([0.15, 1.2, 2.0], 5.0), cycle_moments),
    "walk": (Walk(jnp.array([0.7])), walk_moments),
}


@pytest.fixture(scope="module", params=[pytest.param("cycle", marks=pytest.mark.slow), "walk"])
def case(request):
    model, moments = FAMILIES[request.param]
    y = np.asarray(cj.simulate(model, t=T, yerr=ERROR, key=1))
    start = model.with_params(1.5 * model.params)
    return model, moments, y, cj.fit(y, model=start, t=T, yerr=ERROR)


def dense_loglik(moments, params, y):
    mean, covariance = moments(params, T)
    return stats.multivariate_normal.logpdf(y - mean, cov=covariance + ERROR**2 * np.eye(len(T)))


def test_the_fit_is_the_dense_likelihoods_maximum(case):
    model, moments, y, fit = case
    truth = np.asarray(model.params)
    assert cj.loglik(model, y, t=T, yerr=ERROR) == pytest.approx(dense_loglik(moments, truth, y))
    best = optimize.minimize(
        lambda x: -dense_loglik(moments, np.exp(x), y), np.log(truth), method="L-BFGS-B"
    )
    assert type(fit.model) is type(model) and fit.converged and not fit.warnings
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-5)
    np.testing.assert_allclose(fit.params, np.exp(best.x), rtol=1e-3)
    assert np.all(fit.stderr > 0) and type(model).__name__ in str(fit.summary())


def test_paths_have_the_familys_moments(case):
    model, moments, *_ = case
    count, t = 4000, T[:6]
    keys = jax.random.split(jax.random.key(0), count)
    paths = np.asarray(jax.vmap(lambda key: cj.simulate(model, t=t, key=key))(keys))
    mean, covariance = moments(np.asarray(model.params), t)
    bound = 4 * covariance.max() * np.sqrt(2 / count)
    np.testing.assert_allclose((paths - mean).T @ (paths - mean) / count, covariance, atol=bound)


def test_predictions_are_conditional_means(case):
    _, moments, y, fit = case
    mean, joint = moments(fit.params, np.concatenate([T, NEW]))
    n = len(T)
    weights = np.linalg.solve(joint[:n, :n] + ERROR**2 * np.eye(n), joint[:n, n:]).T
    found = fit.predict(NEW)
    np.testing.assert_allclose(found.mean, mean + weights @ (y - mean), rtol=1e-7)
    np.testing.assert_allclose(
        found.std**2, np.diag(joint[n:, n:] - weights @ joint[:n, n:]), rtol=1e-7
    )


def test_an_unlisted_family_is_saved_as_its_state_space_form(case, tmp_path):
    model, _, _, fit = case
    if isinstance(model, Walk):
        with pytest.raises(ValueError, match="cannot save a Walk"):
            fit.save(tmp_path / "fit.npz")
        assert not list(tmp_path.iterdir())
        return
    fit.save(tmp_path / "fit.npz")
    loaded = cj.load(tmp_path / "fit.npz")
    assert loaded.param_names == fit.param_names
    np.testing.assert_allclose(loaded.predict(NEW).mean, fit.predict(NEW).mean, rtol=1e-9)


@pytest.mark.parametrize(
    "use",
    [
        lambda walk: walk.autocovariance(1.0),
        lambda walk: walk.spectral_density(1.0, dt=1.0),
        lambda walk: cj.fit(np.sin(T), model=walk, method="whittle"),
    ],
)
def test_what_needs_a_stationary_law_is_refused(use):
    with pytest.raises(ValueError, match="no stationary distribution"):
        use(FAMILIES["walk"][0])
