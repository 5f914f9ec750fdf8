"""Covariance estimates from exact scores and Hessians."""

from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Float, Int

from carmajax.core.arrays import backend, is_traced, namespace, sums_by
from carmajax.core.lanes.lapack import lapack
from carmajax.core.lanes.target import target
from carmajax.core.sizes import LONG
from carmajax.core.types import Array, Count
from carmajax.inference.terms.leverage import Scores, rare_covariance
from carmajax.linalg.small import inner

COV_TYPES = ("sandwich", "hessian", "opg")
_BLOCK, _CHUNK = 8, 4096


# How a sandwich falls back for too few rows.
NO_LAGS, HESSIAN, FEW_MEMBERS = 1, 2, 3


class Covariance(NamedTuple):
    matrix: Float[Array, "k k"]
    fallback: Count  # zero, or one of the three above


def autoregression_order(rows: Count) -> Count:
    """floor((n / log n)^(1/3)), as in Schlemm and Stelzer (2012)."""
    xp = backend(rows)
    order = xp.floor((rows / xp.log(xp.maximum(rows, 2))) ** (1 / 3))
    return order.astype(int) if is_traced(rows) else int(order)


def _lagged(values: Array, rows: Array, order: int) -> Array:
    """Each of `rows` followed by the `order` before it, with zeros beyond either end."""
    index = rows[:, None] - np.arange(order + 1)[None]
    inside = (index >= 0) & (index < len(values))
    return (values[index * inside] * inside[:, :, None]).reshape(len(rows), -1)


def _lagged_products(values: Float[Array, "n k"], order: int) -> Float[Array, "l k k"]:
    """Σ_t x[t + lag] x[t]' for each lag up to `order`.

    Rows are grouped into blocks, so that a few wide matrix products serve all the lags.
    """
    xp, (rows, size) = backend(values), values.shape
    if rows <= LONG:
        columns = values.T
        return xp.stack(
            [inner(columns[:, lag:], columns[:, : rows - lag]) for lag in range(order + 1)]
        )
    shifts = -(-order // _BLOCK)
    chunks = 1 if target().accelerator else -(-rows // (_BLOCK * _CHUNK))
    length = -(-rows // (_BLOCK * chunks))
    extra = _BLOCK * (chunks * length + shifts) - rows
    blocks = xp.pad(values, ((0, extra), (0, 0))).reshape(-1, _BLOCK * size)

    def of_window(window: Array) -> Array:
        later = (window[shift : shift + length] for shift in range(shifts + 1))
        return xp.concatenate([x.T @ window[:length] for x in later])

    def add(i: Array, total: Array) -> Array:
        window = lax.dynamic_slice_in_dim(blocks, i * length, length + shifts)
        return total + of_window(window)

    # XLA copies each slice, so a whole series at once would be held many times over.
    if is_traced(values):
        wide = lax.fori_loop(
            0, chunks, add, xp.zeros(((shifts + 1) * _BLOCK * size, _BLOCK * size))
        )
    else:
        wide = sum(of_window(blocks[i * length :]) for i in range(chunks))
    pairs, offsets = wide.reshape(-1, size, _BLOCK, size), np.arange(_BLOCK)[None]
    return pairs[offsets + np.arange(order + 1)[:, None], :, offsets].sum(axis=1)


def long_run_covariance(
    scores: Float[Array, "n k"], order: Count, rows: Count | None = None, size: Count | None = None
) -> Float[Array, "k k"]:
    """The covariance of the sum of the scores, n Φ(1)^-1 Σ Φ(1)^-T, by a least-squares VAR.

    The scores may have zeros after their first `rows`, and in all but `size` of their columns.
    """
    xp, (length, width) = backend(scores, order), scores.shape
    rows, size = length if rows is None else rows, width if size is None else size
    most = max(int(autoregression_order(length) if is_traced(order) else order), 1)
    inside = (xp.arange(length) < rows)[:, None]
    scores = xp.where(inside, scores - scores.sum(axis=0, keepdims=True) / rows, 0.0)
    # The normal equations are block Toeplitz but for the ends, which costs O(n order), not order².
    products, lags = _lagged_products(scores, most), np.arange(most + 1)
    blocks = xp.concatenate([products, products[:0:-1].mT])[-np.subtract.outer(lags, lags)]
    first = xp.where(lags[:-1] < order, lags[:-1], -1)
    ends = _lagged(scores, xp.concatenate([first, rows + lags[:-1]]), most)
    gram = blocks.transpose(0, 2, 1, 3).reshape(width * (most + 1), -1) - ends.T @ ends
    used = np.repeat(lags, width) <= order
    gram = xp.where(used[:, None] & used[None], gram, 0.0)
    diagonal = gram.diagonal()[width:]
    past = gram[width:, width:] + xp.diag(xp.where(diagonal == 0, 1.0, 1e-12 * diagonal))
    coefficients = lapack(xp.linalg.solve, past, gram[width:, :width])
    spent = xp.maximum(order * (size + 1), 1)
    residual = (gram[:width, :width] - gram[:width, width:] @ coefficients) / (rows - spent)
    response = lapack(
        xp.linalg.inv, np.eye(width) - coefficients.reshape(most, width, width).sum(axis=0).T
    )
    return rows * response @ residual @ response.T


def sandwich(
    bread: Float[Array, "m k"], scores: Float[Array, "n k"], order: Count, *used: Count
) -> Float[Array, "m m"]:
    """The covariance of `bread` times the sum of the scores; see `long_run_covariance`."""
    return bread @ long_run_covariance(scores, order, *used) @ bread.T


def covariance(
    hessian: Float[Array, "k k"],
    scores: Scores,
    cov_type: str,
    rows: Count | None,
    size: Count,
    lags: int | None = None,
) -> Covariance:
    """The covariance of an estimate. `rows` and `size` are as in `long_run_covariance`.

    `hessian` is that of minus the log-likelihood, and `scores` has one row for each observation.
    """
    xp, usual = backend(hessian, scores), scores.usual
    rows = len(usual) if rows is None else rows
    if cov_type == "opg":
        information = usual.T @ usual + (0.0 if scores.expected is None else scores.expected)
        return Covariance(lapack(xp.linalg.pinv, information, hermitian=True), np.asarray(0))
    bread = lapack(xp.linalg.inv, hessian)
    if cov_type == "hessian":
        return Covariance(bread, np.asarray(0))
    order = autoregression_order(rows)
    short = (size > 0) & (rows < 5 * order * (size + 1)) & (lags is None)
    fallback = xp.where(rows < 8 * size, HESSIAN, NO_LAGS * short)
    order = xp.where(fallback > 0, 0, order) if lags is None else lags
    meat = long_run_covariance(usual, order, rows, size) + rare_covariance(scores)
    return Covariance(xp.where(fallback == HESSIAN, bread, bread @ meat @ bread.T), fallback)


def clustered(
    hessian: Float[Array, "k k"], scores: Scores, members: Int[Array, " n"], size: Count
) -> Covariance:
    """The sandwich for independent members (Liang and Zeger 1986), or for few of them the bread."""
    xp = namespace()
    sums = sums_by(members, scores.usual, len(members))
    count, bread = xp.any(sums != 0, axis=1).sum(), lapack(xp.linalg.inv, hessian)
    meat = sums.T @ sums * count / xp.maximum(count - size, 1) + rare_covariance(scores, members)
    few = count < 3 * size + 5
    return Covariance(xp.where(few, bread, bread @ meat @ bread.T), FEW_MEMBERS * few.astype(int))
