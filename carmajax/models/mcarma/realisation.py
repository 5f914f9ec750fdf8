"""A ratio of matrix polynomials as a state space form."""

import numpy as np

from carmajax.models.mcarma.echelon import echelon


def is_singular(matrix: np.ndarray) -> bool:
    for axis in (0, 1):
        norms = np.linalg.norm(matrix, axis=axis, keepdims=True)
        matrix = matrix / np.where(norms > 0, norms, 1.0)
    return bool(np.linalg.matrix_rank(matrix) < len(matrix))


def realise(
    ar: np.ndarray, ma: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[int, ...]]:
    """An observer form (A, B, C) of P^-1 Q, and the degrees of P's rows."""
    size = ar.shape[1]
    degrees = tuple(int(np.flatnonzero(ar[:, i].any(axis=1)).max(initial=0)) for i in range(size))
    leading = ar[degrees, np.arange(size)]
    if min(degrees) < 1 or is_singular(leading):
        raise ValueError("the highest coefficients of ar's rows must form an invertible matrix")
    if any(ma[degree:, i].any() for i, degree in enumerate(degrees)):
        raise ValueError("each row of ma must have a lower degree than that row of ar")
    form = echelon(degrees)
    powers = np.array(degrees)[form.series] - 1 - form.depth
    observation = np.linalg.solve(leading, form.observation)
    padded = np.pad(ma, ((0, len(ar)), (0, 0), (0, 0)))
    drift = form.shift - ar[powers, form.series] @ observation
    return drift, padded[powers, form.series], observation, degrees


def in_echelon_form(
    drift: np.ndarray, loading: np.ndarray, observation: np.ndarray, indices: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients of (A, B, C), and the matrix that takes its driver to the form's own."""
    form = echelon(indices, loading.shape[1])
    mismatch = f"the model does not have the Kronecker indices {indices}; set indices="
    fits = len(indices) == len(observation) and form.size == len(drift)
    if not fits or is_singular(basis := np.asarray(form.basis(drift, observation))):
        raise ValueError(mismatch)
    drift = basis @ drift @ np.linalg.inv(basis)
    gain = np.linalg.solve(drift, basis @ loading)
    level = (form.observation @ gain)[: form.drivers]
    if is_singular(level):
        raise ValueError(
            "the transfer function at zero (ma[0]) is singular in its first rows, so the echelon "
            "form, with H(0) = -I there, does not exist"
        )
    level = np.vstack([level, np.linalg.svd(level)[2][len(level) :]])
    values = np.concatenate(form.coefficients(drift, gain @ np.linalg.inv(level)))
    if not np.allclose(form.drift(values), drift, atol=1e-9 * abs(drift).max()):
        raise ValueError(mismatch)
    return values, level
