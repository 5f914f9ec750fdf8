"""Coordinates for several CARMA series with correlated drivers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.compiled import static
from carmajax.core.types import Array
from carmajax.linalg import polynomials
from carmajax.models.carma import coordinates as carma
from carmajax.models.carma.forms import companion, side_by_side
from carmajax.models.coordinates import Coordinates, Rates, Units
from carmajax.models.parameters import correlation_matrix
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
        ar = polynomials.from_factors(carma.bounded_factors(row[: self.p], self.rates.nyquist))
        ma = polynomials.from_factors(jnp.exp(row[self.p + 1 :]))
        loading = jnp.concatenate([jnp.zeros(self.p - self.q - 1), ma])
        weights = polynomials.expand(loading, polynomials.routh_basis(ar))
        return ar[1:], loading * jnp.exp(row[self.p]) / jnp.linalg.norm(weights)

    def _correlation(self, z: Array) -> Float[Array, "d d"]:
        position = np.eye(self.series, dtype=int)
        below = np.tril_indices(self.series, -1)
        position[below] = 2 + np.arange(len(below[0]))
        root = jnp.concatenate([jnp.arange(2.0), jnp.sinh(z[self.rows(z).size :])])[position]
        root = root / jnp.linalg.norm(root, axis=1, keepdims=True)
        return root @ root.T

    def system(self, z: Float[Array, " k"], units: Units) -> System:
        ar, loadings = jax.vmap(self._polynomials)(self.rows(z))
        drift, loading, observation = side_by_side(jax.vmap(companion)(ar), loadings)
        diffusion = loading @ self._correlation(z) @ loading.T
        return System(drift, diffusion, jnp.asarray(observation), jnp.zeros(self.series))

    def params(self, z: Float[Array, " k"], units: Units) -> Float[Array, " k"]:
        ar, loadings = jax.vmap(
            lambda row, scale: carma.user_polynomials(*self._polynomials(row), units.time, scale)
        )(self.rows(z), units.scale)
        pairs = self._correlation(z)[np.triu_indices(self.series, 1)]
        return jnp.concatenate([ar.ravel(), loadings[:, ::-1][:, : self.q + 1].ravel(), pairs])

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""]:
        def of_row(row: Array) -> Array:
            parts = (row[: self.p], row[self.p + 1 :])
            return jnp.stack([carma.factor_penalty(x, self.rates) for x in parts if len(x)])

        return jax.vmap(of_row)(self.rows(z)).sum()

    def poles(self, z: np.ndarray, units: Units | None = None) -> np.ndarray:
        factors = (carma.bounded_factors(row[: self.p], self.rates.nyquist) for row in self.rows(z))
        return np.concatenate([polynomials.factor_roots(f) for f in factors])

    def row(self, poles: np.ndarray, zeros: np.ndarray, log_sd: float) -> np.ndarray:
        """The coordinates of one series. Zeros that are not given lie far out."""
        zeros = np.concatenate([zeros, np.full(self.q - len(zeros), -self.rates.fastest)])
        ar = carma.factor_coordinates(poles, self.rates, self.rates.nyquist)
        return np.concatenate([ar, [log_sd], carma.factor_coordinates(zeros, self.rates, np.inf)])

    def point(self, rows: list[np.ndarray], correlation: Array) -> np.ndarray:
        root = np.linalg.cholesky(correlation + 1e-12 * np.eye(self.series))
        pairs = (root / root.diagonal()[:, None])[np.tril_indices(self.series, -1)]
        return np.concatenate([*rows, np.arcsinh(pairs)])

    def locate(self, params: np.ndarray, units: Units) -> np.ndarray:
        *both, pairs = np.split(params, self.series * np.array([self.p, self.p + self.q + 1]))
        rows, (ars, mas) = [], (x.reshape(self.series, -1) for x in both)
        for ar, ma, scale in zip(ars, mas, units.scale):
            polynomial = np.append(1.0, ar) * units.time ** np.arange(self.p + 1.0)
            loading = carma.standard_loading(ma, self.p, units.time, scale)
            sd = np.linalg.norm(polynomials.expand(loading, polynomials.routh_basis(polynomial)))
            rows.append(self.row(np.roots(polynomial), np.roots(loading), np.log(sd)))
        signs = np.where(mas.sum(axis=1) < 0, -1.0, 1.0)
        return self.point(rows, correlation_matrix(pairs, self.series) * np.outer(signs, signs))

    def canonical(self, z: np.ndarray, units: Units | None = None) -> np.ndarray:
        unbounded = dataclasses.replace(self, rates=Rates(0.0, np.inf, self.rates.nyquist))
        rows = [
            unbounded.row(poles, polynomials.factor_roots(np.exp(row[self.p + 1 :])), row[self.p])
            for row, poles in zip(self.rows(z), self.poles(z).reshape(self.series, -1))
        ]
        return np.concatenate([*rows, z[self.rows(z).size :]])
