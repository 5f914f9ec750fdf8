"""Covariance estimates from exact scores and Hessians."""

import numpy as np
from jaxtyping import Float

from carmajax.core.sizes import LONG
from carmajax.core.types import Array

COV_TYPES = ("sandwich", "hessian", "opg")
_BLOCK = 16


def autoregression_order(rows: int) -> int:
    """floor((n / log n)^(1/3)), as in Schlemm and Stelzer (2012)."""
    return int((rows / np.log(max(rows, 2))) ** (1 / 3))


def _lagged(values: Array, rows: Array, order: int) -> Array:
    """Each of `rows` followed by the `order` before it, with zeros beyond either end."""
    index = np.subtract.outer(rows, np.arange(order + 1))
    inside = (index >= 0) & (index < len(values))
    return (values[index * inside] * inside[:, :, None]).reshape(len(rows), -1)


def _lagged_products(values: Float[Array, "n k"], order: int) -> Float[np.ndarray, "l k k"]:
    """Σ_t x[t + lag] x[t]' for each lag up to `order`.

    Rows are grouped into blocks, so that a few wide matrix products serve all the lags.
    """
    rows, size = values.shape
    if rows <= LONG:
        return np.stack([values[lag:].T @ values[: rows - lag] for lag in range(order + 1)])
    width, whole = _BLOCK, rows // _BLOCK
    blocks = values[: whole * width].reshape(whole, -1)
    wide = [blocks[shift:].T @ blocks[: whole - shift] for shift in range(-(-order // width) + 1)]
    pairs = np.concatenate(wide).reshape(-1, size, width, size)
    offsets, rest = np.arange(width), np.arange(whole * width, rows)
    return np.stack(
        [
            pairs[offsets + lag, :, offsets].sum(axis=0) + values[rest].T @ values[rest - lag]
            for lag in range(order + 1)
        ]
    )


def long_run_covariance(scores: Float[Array, "n k"], order: int) -> Float[Array, "k k"]:
    """The covariance of the sum of the scores, n Φ(1)^-1 Σ Φ(1)^-T, by a least-squares VAR."""
    rows, size = scores.shape
    scores = scores - scores.mean(axis=0)
    if order == 0:
        return scores.T @ scores * rows / (rows - 1)
    # The normal equations are block Toeplitz but for the ends, which costs O(n order), not order².
    products = _lagged_products(scores, order)
    lags = np.arange(order + 1)
    blocks = np.concatenate([products, products[:0:-1].mT])[-np.subtract.outer(lags, lags)]
    ends = _lagged(scores, np.concatenate([lags[:-1], rows + lags[:-1]]), order)
    gram = blocks.transpose(0, 2, 1, 3).reshape(size * (order + 1), -1) - ends.T @ ends
    past = gram[size:, size:] + 1e-12 * np.diag(gram.diagonal()[size:])
    coefficients = np.linalg.solve(past, gram[size:, :size])
    residual = (gram[:size, :size] - gram[:size, size:] @ coefficients) / (
        rows - order * (size + 1)
    )
    response = np.linalg.inv(np.eye(size) - coefficients.reshape(order, size, size).sum(axis=0).T)
    return rows * response @ residual @ response.T


def sandwich(
    bread: Float[Array, "m k"], scores: Float[Array, "n k"], order: int
) -> Float[Array, "m m"]:
    """The covariance of `bread` times the sum of the scores, with a VAR of this order for them."""
    return bread @ long_run_covariance(scores, order) @ bread.T


def covariance(
    hessian: Float[Array, "k k"], scores: Float[Array, "n k"], cov_type: str
) -> tuple[Float[Array, "k k"], str, list[str]]:
    """The covariance of an estimate, the kind that was used, and a notice if it is another.

    `hessian` is that of minus the log-likelihood, and `scores` has one row for each observation.
    """
    rows, size = scores.shape
    if cov_type == "opg":
        return np.linalg.pinv(scores.T @ scores, hermitian=True), cov_type, []
    bread = np.linalg.inv(hessian)
    if cov_type == "hessian" or not size:
        return bread, cov_type, []
    order, notices = autoregression_order(rows), []
    if rows < 8 * size:
        notice = (
            f"{rows} observations are too few for sandwich standard errors; the inverse Hessian "
            "is used, which assumes a Gaussian process"
        )
        return bread, "hessian", [notice]
    if rows < 5 * order * (size + 1):
        order = 0
        notices.append(
            f"{rows} observations are too few for the sandwich's long autoregression; the "
            "standard errors ignore serial correlation in the scores"
        )
    return sandwich(bread, scores, order), cov_type, notices
