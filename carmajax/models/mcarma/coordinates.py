"""Coordinates for the echelon form."""

import dataclasses
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend
from carmajax.core.compiled import static
from carmajax.core.types import Array
from carmajax.linalg.small import matmul, semidefinite_root
from carmajax.linalg.zeros import reflect_zeros
from carmajax.models.coordinates import Coordinates, Units
from carmajax.models.mcarma.echelon import Echelon, echelon
from carmajax.models.parameters import from_vech, vech_block
from carmajax.models.system import System


@cache
def _free_loadings(indices: tuple[int, ...]) -> np.ndarray:
    form = echelon(indices)
    later = np.arange(len(indices))[None, :] > form.series[:, None]
    return ~(later & (form.depth == 0)[:, None])


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class MCARMACoordinates(Coordinates):
    """z = (the free entries of A, the entries of G = B Σ^½, rotated so that C G is triangular).

    The model's own T and Σ diverge when a pole or a zero nears the origin, whereas G stays of
    order one. An unstable A has no likelihood, which turns the line search back.
    """

    indices: tuple[int, ...] = static()

    @property
    def form(self) -> Echelon:
        return echelon(self.indices)

    @property
    def _free(self) -> np.ndarray:
        return _free_loadings(self.indices)

    @property
    def size(self) -> int:
        return self.form.drift_count + int(self._free.sum())

    def matrices(self, z: Array) -> tuple[Array, Array]:
        """A and G in standard units."""
        free = self._free
        placement = np.eye(free.size)[:, free.ravel()].reshape(*free.shape, -1)
        return self.form.drift(z), (placement * z[None, None, self.form.drift_count :]).sum(-1)

    def point(self, drift: Array, loading: Array) -> np.ndarray:
        """The inverse of `matrices`, for a G in any rotation."""
        rotation, triangle = np.linalg.qr((self.form.observation @ loading).T)
        rotation = rotation * np.where(triangle.diagonal() < 0, -1.0, 1.0)
        return np.concatenate([drift[self.form.free], (loading @ rotation)[self._free]])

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
        level = self.form.observation @ gain
        gain = xp.linalg.solve(level.T, gain.T).T * states[:, None] / units.scale[None, :]
        drift = drift * states[:, None] / states[None, :] / units.time
        covariance = level @ level.T * xp.outer(units.scale, units.scale) * units.time
        return xp.concatenate([*self.form.coefficients(drift, gain), vech_block("", covariance)[1]])

    def locate(self, params: np.ndarray, units: Units) -> np.ndarray:
        coefficients, cov = np.split(params, [self.form.coefficient_count])
        states = self._state_units(units)
        drift = self.form.drift(coefficients)
        loading = drift @ self.form.gain(coefficients) @ semidefinite_root(from_vech(cov))
        return self.point(
            drift * units.time * states[None, :] / states[:, None],
            loading * units.time**0.5 / states[:, None],
        )

    def canonical(self, z: np.ndarray, units: Units | None = None) -> np.ndarray:
        drift, loading = self.matrices(z)
        try:
            mirrored = reflect_zeros(drift, loading, self.form.observation)
        except np.linalg.LinAlgError:  # a zero at the origin is its own mirror image
            return z
        if mirrored is loading:
            return z
        # Where the model is all but degenerate, rounding can spoil the mirror image.
        shifts = 1j * abs(np.linalg.eigvals(drift))[:, None, None] * np.eye(len(drift))
        responses = self.form.observation @ np.linalg.inv(shifts - drift)
        before, after = (responses @ x @ x.T @ responses.conj().mT for x in (loading, mirrored))
        faithful = np.all(abs(after - before) <= 1e-7 * abs(before).max(axis=(1, 2), keepdims=True))
        return self.point(drift, mirrored) if faithful else z

    def scales(self, z: np.ndarray) -> np.ndarray:
        return np.maximum(abs(z), 1.0)

    def poles(self, z: np.ndarray, units: Units | None = None) -> np.ndarray:
        return np.linalg.eigvals(self.form.drift(z)).astype(complex)
