"""Coordinates for several CARMA series with correlated drivers."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from carmajax.linalg import polynomials
from carmajax.models.carma import DiagonalCARMA, companion, side_by_side
from carmajax.models.charts import carma
from carmajax.models.charts.chart import Rates, Units, static
from carmajax.models.system import System


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class DiagonalChart:
    """z = (for each series: log factors of a, log sd, log factors of b), then the correlations.

    Mirroring a zero would change the cross-spectra, so here b is minimum-phase by construction.
    """

    rates: Rates
    p: int = static()
    q: int = static()
    series: int = static()

    @property
    def size(self) -> int:
        return self.series * (self.p + self.q + 1) + self.series * (self.series - 1) // 2

    def rows(self, z: Any) -> Any:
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

    def model(self, params: np.ndarray) -> DiagonalCARMA:
        ar = np.tile(np.poly(-np.ones(self.p))[1:], (self.series, 1))
        template = DiagonalCARMA(ar, np.ones((self.series, self.q + 1)), np.eye(self.series))
        return template.with_params(params)

    def poles(self, z: np.ndarray, units: Units | None = None) -> np.ndarray:
        factors = (carma.bounded_factors(row[: self.p], self.rates.nyquist) for row in self.rows(z))
        return np.concatenate([polynomials.factor_roots(f) for f in factors])

    def row(self, poles: np.ndarray, zeros: np.ndarray, log_sd: float) -> np.ndarray:
        """The coordinates of one series. Zeros that are not given lie far out."""
        zeros = np.concatenate([zeros, np.full(self.q - len(zeros), -self.rates.fastest)])
        ar = carma.factor_coordinates(poles, self.rates, self.rates.nyquist)
        return np.concatenate([ar, [log_sd], carma.factor_coordinates(zeros, self.rates, np.inf)])

    def coordinates(self, rows: list[np.ndarray], correlation: np.ndarray) -> np.ndarray:
        root = np.linalg.cholesky(correlation + 1e-12 * np.eye(self.series))
        pairs = (root / root.diagonal()[:, None])[np.tril_indices(self.series, -1)]
        return np.concatenate([*rows, np.arcsinh(pairs)])

    def locate(self, model: DiagonalCARMA, units: Units) -> np.ndarray:
        rows = []
        for ar, ma, scale in zip(np.asarray(model.ar), np.asarray(model.ma), units.scale):
            polynomial = np.append(1.0, ar) * units.time ** np.arange(self.p + 1.0)
            loading = carma.standard_loading(ma, self.p, units.time, scale)
            sd = np.linalg.norm(polynomials.expand(loading, polynomials.routh_basis(polynomial)))
            rows.append(self.row(np.roots(polynomial), np.roots(loading), np.log(sd)))
        signs = np.where(np.asarray(model.ma).sum(axis=1) < 0, -1.0, 1.0)
        return self.coordinates(rows, np.asarray(model.correlation) * np.outer(signs, signs))

    def canonical(self, z: np.ndarray, units: Units | None = None) -> np.ndarray:
        unbounded = dataclasses.replace(self, rates=Rates(0.0, np.inf, self.rates.nyquist))
        rows = [
            unbounded.row(poles, polynomials.factor_roots(np.exp(row[self.p + 1 :])), row[self.p])
            for row, poles in zip(self.rows(z), self.poles(z).reshape(self.series, -1))
        ]
        return np.concatenate([*rows, z[self.rows(z).size :]])

    def scales(self, z: np.ndarray) -> np.ndarray:
        return np.ones(self.size)
