"""Coordinates for several CARMA series with correlated drivers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, each_row, namespace
from carmajax.core.compiled import static
from carmajax.core.types import Array, Scalar
from carmajax.linalg import polynomials
from carmajax.linalg.eigen import polynomial_roots
from carmajax.models.cadence import Rates, Units
from carmajax.models.carma import coordinates as carma
from carmajax.models.carma.forms import companion, side_by_side
from carmajax.models.carma.seeds import seeds
from carmajax.models.coordinates import Coordinates
from carmajax.models.parameters import correlation_matrix
from carmajax.models.sketch import Sketch
from carmajax.models.system import System


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DiagonalCoordinates(Coordinates):
    """z = (for each series: log factors of a, log sd, log factors of b), then the correlations.

    Mirroring a zero would change the cross-spectra, so here b is minimum-phase by construction.
    """

    may_alias = False

    rates: Rates
    p: int = static()
    q: int = static()
    series: int = static()

    @property
    def size(self) -> int:
        return self.series * (self.p + self.q + 1) + self.series * (self.series - 1) // 2

    def rows(self, z: Array) -> Array:
        """The coordinates of each series."""
        return z[: self.series * (self.p + self.q + 1)].reshape(self.series, -1)

    def _polynomials(self, row: Array) -> tuple[Array, Array]:
        xp = namespace()
        ar = polynomials.from_factors(carma.bounded_factors(row[: self.p], self.rates.nyquist))
        ma = polynomials.from_factors(xp.exp(row[self.p + 1 :]))
        loading = xp.concatenate([xp.zeros(self.p - self.q - 1), ma])
        weights = polynomials.expand(loading, polynomials.routh_basis(ar))
        return ar[1:], loading * xp.exp(row[self.p]) / xp.linalg.norm(weights)

    def _correlation(self, z: Array) -> Float[Array, "d d"]:
        xp = namespace()
        position = np.eye(self.series, dtype=int)
        below = np.tril_indices(self.series, -1)
        position[below] = 2 + np.arange(len(below[0]))
        root = xp.concatenate([xp.arange(2.0), xp.sinh(z[self.rows(z).size :])])[position]
        root = root / xp.linalg.norm(root, axis=1, keepdims=True)
        return root @ root.T

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        ar, loadings = jax.vmap(self._polynomials)(self.rows(z))
        drift, loading, observation = side_by_side(jax.vmap(companion)(ar), loadings)
        diffusion = loading @ self._correlation(z) @ loading.T
        return System(drift, diffusion, jnp.asarray(observation), jnp.zeros(self.series))

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        xp = namespace()

        def of_series(row_and_scale: tuple[Array, Array]) -> Array:
            return xp.stack(
                carma.user_polynomials(
                    *self._polynomials(row_and_scale[0]), units.time, row_and_scale[1]
                )
            )

        ar, loadings = each_row(of_series, (self.rows(z), units.scale)).swapaxes(0, 1)
        pairs = self._correlation(z)[np.triu_indices(self.series, 1)]
        return xp.concatenate([ar.ravel(), loadings[:, ::-1][:, : self.q + 1].ravel(), pairs])

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""]:
        def of_row(row: Array) -> Array:
            parts = (row[: self.p], row[self.p + 1 :])
            return jnp.stack([carma.factor_penalty(x, self.rates) for x in parts if len(x)])

        return jax.vmap(of_row)(self.rows(z)).sum()

    @property
    def non_negative(self) -> Bool[np.ndarray, " k"]:
        return np.arange(self.size) < self.series * (self.p + self.q + 1)

    def poles(self, z: Array, units: Units | None = None) -> Array:
        factors = (carma.bounded_factors(row[: self.p], self.rates.nyquist) for row in self.rows(z))
        return backend(z, self).concatenate([polynomials.factor_roots(f) for f in factors])

    def row(self, poles: Array, zeros: Array, log_sd: Scalar) -> Array:
        """The coordinates of one series. Zeros that are not given lie far out."""
        xp = backend(poles, zeros, log_sd, self)
        zeros = xp.concatenate([zeros, xp.full(self.q - len(zeros), -self.rates.fastest)])
        ar = carma.factor_coordinates(poles, self.rates, self.rates.nyquist)
        ma = carma.factor_coordinates(zeros, self.rates, np.inf)
        return xp.concatenate([ar, xp.atleast_1d(log_sd), ma])

    def point(self, rows: list[Array], correlation: Array) -> Array:
        xp = backend(rows, correlation)
        root = xp.linalg.cholesky(correlation + 1e-12 * np.eye(self.series))
        pairs = (root / root.diagonal()[:, None])[np.tril_indices(self.series, -1)]
        return xp.concatenate([*rows, xp.arcsinh(pairs)])

    def locate(self, params: Array, units: Units) -> Array:
        xp = backend(params, units)
        *both, pairs = xp.split(params, self.series * np.array([self.p, self.p + self.q + 1]))
        rows, (ars, mas) = [], (x.reshape(self.series, -1) for x in both)
        for ar, ma, scale in zip(ars, mas, units.scale):
            polynomial = xp.append(1.0, ar) * units.time ** np.arange(self.p + 1.0)
            loading = carma.standard_loading(ma, self.p, units.time, scale)
            sd = xp.linalg.norm(polynomials.expand(loading, polynomials.routh_basis(polynomial)))
            zeros = np.roots(loading) if xp is np else polynomial_roots(loading[-len(ma) :])
            rows.append(self.row(polynomial_roots(polynomial), zeros, xp.log(sd)))
        signs = xp.where(mas.sum(axis=1) < 0, -1.0, 1.0)
        return self.point(rows, correlation_matrix(pairs, self.series) * xp.outer(signs, signs))

    def canonical(self, z: Array, units: Units | None = None) -> Array:
        xp = backend(z, self)
        unbounded = dataclasses.replace(self, rates=Rates(0.0, np.inf, self.rates.nyquist))
        rows = [
            unbounded.row(poles, polynomials.factor_roots(xp.exp(row[self.p + 1 :])), row[self.p])
            for row, poles in zip(self.rows(z), self.poles(z).reshape(self.series, -1))
        ]
        return xp.concatenate([*rows, z[self.rows(z).size :]])

    def seeds(self, sketch: Sketch, draws: Float[Array, "s u"]) -> Float[Array, "s k"]:
        """The starts of one series for each, with zeros spread over the time scales."""
        xp = namespace()
        zeros = sketch.rate(0.3 + 0.7 * draws[:, : self.q])
        averages = each_row(lambda x: carma.factor_coordinates(-x + 0j, self.rates, np.inf), zeros)
        changes = xp.diff(sketch.gridded.values, axis=0)
        correlation = 0.9 * xp.nan_to_num(xp.atleast_2d(xp.corrcoef(changes.T)))
        pairs = self.point([], xp.where(np.eye(self.series), 1.0, correlation))
        columns = []
        for decay, variance in zip(sketch.decay, sketch.variance):
            factors = seeds(sketch, decay, self.p, 0, draws)[0]
            ar = carma.unbounded_factors(factors, self.rates.nyquist)
            columns += [ar, xp.full((len(draws), 1), 0.5 * xp.log(variance)), averages]
        return xp.concatenate([*columns, xp.tile(pairs[None], (len(draws), 1))], axis=1)
