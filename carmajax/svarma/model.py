"""Structural VARMA models with independent shocks."""

import dataclasses
from typing import Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike, Keywords
from carmajax.core.validation import as_count, as_finite, as_flag, as_real, require_x64
from carmajax.linalg import lags
from carmajax.models.base import Model
from carmajax.models.parameters import Block, as_mean, column_names, matrix_block, mean_blocks
from carmajax.models.roots import require_stable, sorted_roots
from carmajax.models.state_space.discrete import DiscreteStateSpace
from carmajax.svarma import labelling
from carmajax.svarma.densities import (
    Densities,
    Density,
    all_shapes,
    as_densities,
    by_shock,
    require_standard,
)


def _as_lags(value: ArrayLike | None, name: str, size: int) -> Array:
    array = np.zeros(0) if value is None else as_real(value, name)
    if not array.size or (size == 1 and array.ndim == 1):
        array = array.reshape(array.size, size, size)
    return as_finite(array, name, (None, size, size))


def _as_shape(value: ArrayLike | None, densities: tuple[Density, ...]) -> Array:
    shapes = all_shapes(densities)
    shape = as_finite([x.start for x in shapes] if value is None else value, "shape")
    if shape.ndim == 0 and shapes:
        shape = backend(shape).broadcast_to(shape, (len(shapes),))
    shape = as_finite(shape.ravel(), "shape", (len(shapes),))
    if not is_traced(shape):
        for x, number in zip(shapes, shape):
            if not x.valid[0] < number < x.valid[1]:
                raise ValueError(f"{x.name} in shape must lie inside {x.valid}, got {number:g}")
        for density, values in zip(densities, by_shock(densities, shape)):
            if density.own:
                require_standard(density.function, tuple(values.tolist()))
    return shape


def _require_regular(matrix: Array) -> None:
    """Judged whatever the units of the rows and columns."""
    for axis in (1, 0):
        matrix = matrix / np.maximum(np.abs(matrix).max(axis=axis, keepdims=True), 1e-300)
    if np.linalg.matrix_rank(matrix) < len(matrix):
        raise ValueError("B must be invertible, but its columns are linearly dependent")


def variance_shares(responses: Float[Array, "*b h d d"]) -> Float[Array, "*b h d d"]:
    variances = (responses**2).cumsum(axis=-3)
    return variances / variances.sum(axis=-1, keepdims=True)


@fingerprinted("SVARMA", "ar ma B sigma shocks mean shape scheme", optional="two_sided=_two_sided")
class SVARMA(Model):
    """The structural VARMA(p, q) model of Funovits (2019), in discrete time.

        x[t] = ar[0] x[t-1] + ... + u[t] + ma[0] u[t-1] + ...,   u[t] = B diag(sigma) e[t],

    where x = y - mean. The shocks e have unit variance and are independent of each other and over
    time. The model must be stable, and by default invertible.

    Args:
        ar: (p, d, d), one (d, d) matrix, or None or [] for p = 0.
        ma: the same for q.
        B: (d, d), invertible.
        sigma: (d,), positive.
        shocks: "t", "laplace", "skewed_t", "gaussian" or a function `log_density(x, a=1.0, ...)`
            whose further arguments are its parameters; or a list with one for each shock.
        mean: (d,), or None if it is known to be zero.
        shape: the densities' parameters, shock after shock, or one number for all: df (by default
            5) for "t", and df and skew (by default 0) for "skewed_t".
        scheme: under "A" the diagonal of B is not among the parameters; under "B" and "C" it is.
        invertible: False allows zeros outside the unit circle too. The shocks can then be recovered
            only with the help of later rows.

    The parameters are ar, ma, B, sigma, shape and the mean.

    >>> model = cj.SVARMA([[0.5, 0], [0, 0.2]], None, [[1, 0.5], [0, 1]], [1, 2], "t")
    >>> model.irf(1)[1].tolist()
    [[0.5, 0.5], [0.0, 0.4]]
    """

    ar: Float[Array, "p d d"]
    ma: Float[Array, "q d d"]
    B: Float[Array, "d d"]
    sigma: Float[Array, " d"]
    shocks: tuple[Density, ...] = eqx.field(static=True)
    mean: Float[Array, " d"] | None
    shape: Float[Array, " s"]
    scheme: str = eqx.field(static=True)
    invertible: bool = eqx.field(static=True)

    def __init__(
        self,
        ar: ArrayLike | None,
        ma: ArrayLike | None,
        B: ArrayLike,
        sigma: ArrayLike,
        shocks: Densities = "t",
        mean: ArrayLike | None = None,
        *,
        shape: ArrayLike | None = None,
        scheme: str = "A",
        invertible: bool = True,
    ) -> None:
        require_x64()
        size = len(as_finite(B, "B", (None, None)))
        matrix, scales = as_finite(B, "B", (size, size)), as_finite(sigma, "sigma", (size,))
        past, moving = _as_lags(ar, "ar", size), _as_lags(ma, "ma", size)
        if not size:
            raise ValueError("B must have one row and one column for each series, but is empty")
        if not isinstance(scheme, str) or scheme not in labelling.SCHEMES:
            raise ValueError(f"scheme must be 'A', 'B' or 'C', got {scheme!r}")
        if not is_traced(scales) and scales.min() <= 0:
            raise ValueError(f"sigma must be positive, got {scales.tolist()}")
        if not is_traced(matrix):
            _require_regular(matrix)
        if not is_traced(past) and len(past):
            require_stable(lags.roots(past), False, "ar")
        self.invertible = as_flag(invertible, "invertible")
        if invertible and not is_traced(moving) and (largest := lags.radius(-moving)) >= 1:
            raise ValueError(
                f"ma is not invertible: it has a zero of modulus {largest:.4g}, and the shocks can "
                "be recovered from the past only if every zero lies inside the unit circle; if "
                "that is meant, give invertible=False"
            )
        self.ar, self.ma, self.B, self.sigma = map(jnp.asarray, (past, moving, matrix, scales))
        self.shocks, self.scheme = as_densities(shocks, size), scheme
        self.shape = jnp.asarray(_as_shape(shape, self.shocks))
        self.mean = as_mean(mean, size)

    def __repr__(self) -> str:
        return Model.__repr__(self).replace(", invertible=True", "")

    @property
    def _two_sided(self) -> bool | None:
        return None if self.invertible else True

    @property
    def order(self) -> tuple[int, int]:
        """(p, q)."""
        return len(self.ar), len(self.ma)

    @property
    def impact(self) -> Float[Array, "d d"]:
        """B diag(sigma): the immediate response to shocks of one standard deviation."""
        return jnp.asarray(self._impact())

    @property
    def long_run(self) -> Float[Array, "d d"]:
        """The sum of all responses, a(1)^-1 b(1) B diag(sigma), by variable and shock.

        For a variable that is a difference, it is the lasting effect on the level.

        >>> cj.SVARMA([0.5], None, [[1.0]], [3.0]).long_run.tolist()
        [[6.0]]
        """
        return jnp.asarray(lags.summed_responses(*to_host((self.ar, self.ma))) @ self._impact())

    def _impact(self) -> Array:
        matrix, sigma = to_host((self.B, self.sigma))
        return matrix * sigma[None, :]

    def _shock_loading(self) -> Array:
        """How the shocks enter the state of `_space`."""
        (p, q), size, ma = self.order, len(self.B), to_host(self.ma)
        blocks = [np.eye(size), *ma, np.zeros((max(p - q - 1, 0) * size, size))]
        return backend(ma).vstack(blocks) @ self._impact()

    def _space(self) -> DiscreteStateSpace:
        loading, size, ar = self._shock_loading(), len(self.B), to_host(self.ar)
        xp, states = backend(ar), len(loading)
        first = xp.vstack([*ar, np.zeros((states - len(ar) * size, size))])
        dynamics = xp.hstack([first, np.eye(states, states - size)])
        noise, observation = loading @ loading.T, np.eye(size, states)
        return to_host(DiscreteStateSpace(dynamics, observation, noise, mean=self.mean))

    def _blocks(self) -> list[Block]:
        names, entries = matrix_block("B", self.B)
        moving = free_entries(len(self.B), self.scheme)
        shapes = [f"{x.name}[{i}]" for i, law in enumerate(self.shocks) for x in law.shapes]
        return [
            *(matrix_block(f"ar{j}", x) for j, x in enumerate(self.ar, 1)),
            *(matrix_block(f"ma{j}", x) for j, x in enumerate(self.ma, 1)),
            ([names[i] for i in moving], entries[moving]),
            (column_names("sigma", len(self.B)), self.sigma),
            (shapes, self.shape),
            *mean_blocks(self.mean),
        ]

    def _from_blocks(self, blocks: list[Array]) -> Self:
        (p, q), size, old = self.order, len(self.B), to_host(self.B)
        matrices = [x.reshape(size, size) for x in blocks[: p + q]]
        entries, sigma, shape, *mean = blocks[p + q :]
        places = np.eye(size**2)[free_entries(size, self.scheme)]
        matrix = (entries @ places + old.ravel() * (1 - places.sum(axis=0))).reshape(size, size)
        fields = {"ar": matrices[:p], "ma": matrices[p:], "B": matrix, "sigma": sigma}
        return dataclasses.replace(self, **fields, shape=shape, mean=mean[0] if mean else None)

    @property
    def poles(self) -> Complex[Array, " n"]:
        """The reciprocal roots of det a(z), the largest first."""
        return sorted_roots(lags.roots(to_host(self.ar)), continuous=False)

    @property
    def zeros(self) -> Complex[Array, " m"]:
        """The reciprocal roots of det b(z), the largest first."""
        return sorted_roots(lags.roots(-to_host(self.ma)), continuous=False)

    def irf(
        self, horizon: int = 20, *, cumulative: bool = False, reduced_form: bool = False
    ) -> Float[Array, "h d d"]:
        """Responses Ψ[h] B diag(sigma), of shape (horizon + 1, variable, shock).

        Ψ(z) = a(z)^-1 b(z). `reduced_form` gives Ψ[h] alone, and `cumulative` the sums up to h.
        """
        ar, ma = to_host((self.ar, self.ma))
        responses = lags.responses(ar, ma, as_count(horizon, "horizon", 0))
        responses = responses if reduced_form else responses @ self._impact()
        return jnp.asarray(responses.cumsum(axis=0) if cumulative else responses)

    def fevd(self, horizon: int = 20) -> Float[Array, "h d d"]:
        """Each shock's share of the variance of the forecast error h + 1 steps ahead.

        The shape is (horizon + 1, variable, shock), and the shares sum to one over the shocks.
        """
        return jnp.asarray(variance_shares(to_host(self.irf(horizon))))

    def identified(self, scheme: str = "A") -> Self:
        """The same process, with the shocks ordered, signed and scaled by scheme A, B or C.

        >>> cj.SVARMA(None, None, [[1, 4], [2, 2]], [1, 1], "laplace").identified().B.tolist()
        [[1.0, 0.5], [0.5, 1.0]]
        """
        return self._relabelled(labelling.by_scheme(self._impact(), scheme), scheme)

    def _relabelled(self, labels: labelling.Labelling, scheme: str) -> Self:
        matrix, sigma = labelling.factored(labels.impact(self._impact()), scheme)
        shape = labels.shape(self.shocks, np.asarray(self.shape))
        shocks = labels.densities(self.shocks)
        fields: Keywords = {"B": matrix, "sigma": sigma, "shape": shape}
        return dataclasses.replace(self, **fields, shocks=shocks, scheme=scheme)


def free_entries(size: int, scheme: str) -> np.ndarray:
    """The flat positions of the entries of B that are parameters."""
    return np.flatnonzero(1 - np.eye(size) * (scheme == "A"))
