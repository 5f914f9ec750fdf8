"""The limit law of a weighted sum of the periodogram (Fasen-Hartmann and Mayer 2022)."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.types import Array, ArrayLike

Weight = Callable[[np.ndarray], ArrayLike]

# The grid of frequencies is doubled until the variance changes by less than this share.
_TOLERANCE = 1e-8
_FEWEST, _MOST = 2**8, 2**20
# A weight with jumps converges slowly; so much of a change is accepted on the finest grid.
_ROUGH = 1e-4
_CHUNK = 2**12


def _weights(weight: Weight, omega: np.ndarray, columns: int) -> Complex[np.ndarray, "m d d"]:
    values = np.asarray(weight(omega), dtype=complex)
    if values.shape == omega.shape:
        values = values[:, None, None] * np.eye(columns)
    if values.shape != (len(omega), columns, columns) or not np.isfinite(values).all():
        raise ValueError(
            f"weight must give a finite number, or a {columns} x {columns} matrix, for each of "
            f"{len(omega)} frequencies; got shape {values.shape}"
        )
    if abs(values - values.conj().mT).max() > 1e-8 * abs(values).max():
        raise ValueError("weight must be real, or a Hermitian matrix, for the sum to be real")
    return values


def limit_variance(
    transition: Float[Array, "k k"],
    noise: Float[Array, "k k"],
    observation: Float[Array, "d k"],
    cumulant: Float[Array, "kk kk"],
    weight: Weight,
) -> float:
    """Return the variance for a sampled system whose shocks have this fourth cumulant."""
    columns, size = observation.shape

    def on_grid(count: int) -> float:
        gaussian, form = 0.0, np.zeros((size, size))
        grid = 2 * np.pi * (np.arange(count) + 0.5) / count - np.pi
        for omega in np.split(grid, max(count // _CHUNK, 1)):
            # The periodogram at -ω is the transpose of that at ω.
            eta = (_weights(weight, omega, columns) + _weights(weight, -omega, columns).mT) / 2
            lagged = np.exp(-1j * omega)[:, None, None] * transition
            response = observation @ np.linalg.inv(np.eye(size) - lagged)
            product = eta @ response @ noise @ response.conj().mT / (2 * np.pi)
            gaussian += 2 * np.sum(product * product.mT).real / count
            form += (response.conj().mT @ eta @ response).sum(axis=0).real / (2 * np.pi * count)
        return float(gaussian + form.ravel() @ cumulant @ form.ravel())

    # A grid that is coarser than the narrowest peak, or than the weight's steps, can seem settled.
    width = 1 - abs(np.linalg.eigvals(transition)).max()
    count = int(np.clip(2 ** np.ceil(np.log2(4 / width)), _FEWEST, _MOST // 4))
    values = [on_grid(count), on_grid(count := 2 * count)]
    while count < _MOST and (len(values) < 3 or np.ptp(values[-3:]) > _TOLERANCE * values[-1]):
        values.append(on_grid(count := 2 * count))
    if abs(values[-1] - values[-2]) > _ROUGH * values[-1]:
        raise ValueError(
            "the integral over frequency does not settle: the weight is too rough, or the model "
            "too persistent for this dt"
        )
    return values[-1]
