"""Coordinates for the echelon form."""

import dataclasses
from collections.abc import Callable
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, is_tracing, namespace, when
from carmajax.core.compiled import static
from carmajax.core.types import Array
from carmajax.linalg.eigen import eigenvalues
from carmajax.linalg.small import block_diagonal, matmul, semidefinite_root
from carmajax.linalg.zeros import reflect_zeros
from carmajax.models.cadence import Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.mcarma.echelon import Echelon, echelon
from carmajax.models.parameters import from_vech, vech_block
from carmajax.models.sketch import Sketch
from carmajax.models.starts.subspace import Subspace, subspace, subspace_horizon
from carmajax.models.system import System


@cache
def _free_loadings(form: Echelon) -> np.ndarray:
    later = np.arange(form.drivers)[None, :] > form.series[:, None]
    return ~(later & (form.depth == 0)[:, None])


def _or_nan(function: Callable, argument: object, shape: int | tuple[int, ...]) -> Array:
    """NumPy raises for a singular matrix, where traced code gives NaN and so loses one start."""
    try:
        return function(argument)
    except np.linalg.LinAlgError:
        return np.full(shape, np.nan)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MCARMACoordinates(Coordinates):
    """z = (the free entries of A, the entries of G = B Σ^½, rotated so that C G is triangular).

    The model's own T and Σ diverge when a pole or a zero nears the origin, whereas G stays of
    order one. An unstable A has no likelihood, which turns the line search back.
    """

    indices: tuple[int, ...] = static()
    drivers: int | None = static(default=None)  # if they are fewer than the series
    has_rivals = property(lambda self: self.drivers is not None)

    @property
    def form(self) -> Echelon:
        return echelon(self.indices, self.drivers)

    @property
    def _free(self) -> np.ndarray:
        return _free_loadings(self.form)

    @property
    def size(self) -> int:
        return self.form.drift_count + int(self._free.sum())

    def matrices(self, z: Array) -> tuple[Array, Array]:
        """A and G in standard units."""
        free = self._free
        placement = np.eye(free.size)[:, free.ravel()].reshape(*free.shape, -1)
        return self.form.drift(z), (placement * z[None, None, self.form.drift_count :]).sum(-1)

    def point(self, drift: Array, loading: Array) -> Array:
        """The inverse of `matrices`, for a G in any rotation, or the main part of a wider one."""
        xp, count = backend(drift, loading), self.form.drivers
        if loading.shape[1] > count:
            main = xp.linalg.eigh(loading.T @ loading)[1][:, -count:]
            # A little of every column, so that no series is left without noise.
            loading = loading @ (main + 0.03 * np.random.default_rng(0).normal(size=main.shape))
        rotation, triangle = xp.linalg.qr((self.form.observation[:count] @ loading).T)
        rotation = rotation * xp.where(triangle.diagonal() < 0, -1.0, 1.0)[None]
        return xp.concatenate([drift[self.form.free], (loading @ rotation)[self._free]])

    def realised(self, fit: Subspace, weights: Array) -> Array:
        """z of the model whose hidden states have these weights on the past."""
        drift, loading = fit.realise(weights)
        basis = self.form.basis(drift, np.eye(len(self.indices), self.form.size))
        return self.point(basis @ drift @ backend(basis).linalg.inv(basis), basis @ loading)

    def _state_units(self, units: Units) -> Array:
        return units.scale[self.form.series] * units.time ** -self.form.depth.astype(float)

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        drift, loading = self.matrices(z)
        observation = jnp.asarray(self.form.observation)
        return System(drift, matmul(loading, loading.T), observation, jnp.zeros(len(observation)))

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        xp, states = backend(z, units), self._state_units(units)
        drift, loading = self.matrices(z)
        gain = xp.linalg.solve(drift, loading)
        level, scale = self.form.observation[: self.drivers] @ gain, units.scale[: self.drivers]
        gain = xp.linalg.solve(level.T, gain.T).T * states[:, None] / scale[None, :]
        drift = drift * states[:, None] / states[None, :] / units.time
        covariance = level @ level.T * xp.outer(scale, scale) * units.time
        return xp.concatenate([*self.form.coefficients(drift, gain), vech_block("", covariance)[1]])

    def locate(self, params: Array, units: Units) -> Array:
        coefficients, cov = backend(params).split(params, [self.form.coefficient_count])
        states = self._state_units(units)
        drift = self.form.drift(coefficients)
        loading = drift @ self.form.gain(coefficients) @ semidefinite_root(from_vech(cov))
        return self.point(
            drift * units.time * states[None, :] / states[:, None],
            loading * units.time**0.5 / states[:, None],
        )

    def canonical(self, z: Array, units: Units | None = None) -> Array:
        if self.drivers:  # a tall transfer function has no zeros, but by accident
            return z
        xp, (drift, loading) = backend(z), self.matrices(z)
        try:
            mirrored = reflect_zeros(drift, loading, self.form.observation)
        except np.linalg.LinAlgError:  # a zero at the origin is its own mirror image
            return z

        def checked() -> Array:
            # Where the model is all but degenerate, rounding can spoil the mirror image.
            shifts = 1j * xp.abs(eigenvalues(drift))[:, None, None] * np.eye(len(drift))[None]
            responses = self.form.observation @ xp.linalg.inv(shifts - drift[None])
            before, after = (responses @ x @ x.T @ responses.conj().mT for x in (loading, mirrored))
            margin = 1e-7 * abs(before).max(axis=(1, 2), keepdims=True)
            return xp.where(xp.all(abs(after - before) <= margin), self.point(drift, mirrored), z)

        return when(xp.any(mirrored != loading), checked, z)

    def scales(self, z: Array) -> Array:
        return backend(z).maximum(abs(z), 1.0)

    def poles(self, z: Array, units: Units | None = None) -> Array:
        return eigenvalues(self.form.drift(z))

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"]:
        """Unrelated series, subspace fits over several horizons, and random filters of the past."""
        xp = namespace()
        data, columns, span = sketch.gridded, len(self.indices), sketch.cadence.span
        hidden, horizon = self.form.size - columns, subspace_horizon(len(sketch.seen), columns)
        horizon = max(horizon, hidden + 1)
        # A slowly varying series is also thinned.
        stride = xp.clip(xp.floor(1 / data.step), 1, data.rows // (4 * horizon) + 1).astype(int)
        fit, thinned = (subspace(data, span, horizon, k) for k in (1, stride))
        tried = [(fit, hidden + 1), (fit, 3 * hidden + 1), (fit, 8 * hidden + 1)][: 1 + 2 * hidden]
        tried.append((thinned, 3 * hidden + 1))
        weights = [_or_nan(source.variates, lags, (hidden, 1))[:hidden] for source, lags in tried]
        weights = [xp.pad(x, ((0, 0), (0, horizon * columns - x.shape[1]))) for x in weights]
        times = fit.step * np.arange(horizon)[None]
        for row in draws[len(tried) + 1 :]:
            u = row[: hidden * (columns + 2)].reshape(hidden, columns + 2)
            waves = xp.exp(-sketch.rate(u[:, :1]) * times) * xp.cos(sketch.rate(u[:, 1:2]) * times)
            weights.append((waves[:, :, None] * (u[:, None, 2:] - 0.5)).reshape(weights[0].shape))
        fits = [source for source, _ in tried] + [fit] * (len(weights) - len(tried))
        if is_tracing():
            stacked = jax.tree.map(lambda *x: xp.stack(x), *zip(fits, weights))
            points = jax.vmap(self.realised)(*stacked)
        else:
            starts = (
                _or_nan(partial(self.realised, x), y, self.size) for x, y in zip(fits, weights)
            )
            points = np.stack(list(starts))
        return xp.concatenate(
            [points[: len(tried)], self._unrelated(sketch)[None], points[len(tried) :]]
        )[: len(draws)]

    def _unrelated(self, sketch: Sketch) -> Array:
        """Each series decays at its own rate, with further modes that cancel: always valid."""
        xp = namespace()
        rows, loadings = [], []
        for index, rate, variance in zip(self.indices, sketch.decay, sketch.variance):
            rates = xp.append(rate, sketch.rate((np.arange(1, index) + 0.3) / index))
            rows.append(xp.vstack([np.eye(index, k=1)[:-1], -xp.poly(-rates)[:0:-1]]))
            markov = xp.stack([(-1.1 * rate) ** k for k in range(index)])
            loadings.append(xp.sqrt(2 * rate * variance) * markov[:, None])
        return self.point(*(block_diagonal(x) for x in (rows, loadings)))
