"""Slow, obvious algebra in NumPy and SciPy, against which the fast code is tested."""

import numpy as np
from scipy import linalg

import carmajax as cj

M = cj.CARMA([0.6, 2.0], [1.0, 0.5])
T = np.arange(200) + 0.4 * np.sin(np.arange(200))
SIGMA = np.array([[0.4751, -0.1622], [-0.1622, 0.3708]])
BIVARIATE = cj.MCARMA((1, 2), [-0.6, 0.3, 0.4, -1.5, -0.8, 0.5, -1.2], SIGMA)


def from_poles(poles, ma, mean=None):
    return cj.CARMA(np.poly(poles)[1:].real, ma, mean)


def autocovariances(model, lags):
    """Cov(Y(t + h), Y(t)) for lags h >= 0, with shape (m, d, d)."""
    space = model.state_space()
    if isinstance(space, cj.StateSpace):
        a, b, c, cov = (np.asarray(x) for x in (space.A, space.B, space.C, space.cov))
        stationary = linalg.solve_continuous_lyapunov(a, -b @ cov @ b.T)
        return c @ linalg.expm(np.multiply.outer(lags, a)) @ stationary @ c.T
    f, h, q = (np.asarray(x) for x in (space.F, space.H, space.Q))
    r = np.zeros(h.T.shape) if space.R is None else np.asarray(space.R)
    s = 0.0 if space.S is None else np.asarray(space.S)
    stationary = linalg.solve_discrete_lyapunov(f, q)
    return np.array(
        [
            h @ np.linalg.matrix_power(f, k - 1) @ (f @ stationary @ h.T + r)
            if k
            else h @ stationary @ h.T + s
            for k in np.round(lags).astype(int)
        ]
    )


def dense_covariance(model, t):
    """The covariance of the rows at times t, stacked one after another."""
    gaps = np.subtract.outer(t, t)
    lags, position = np.unique(abs(gaps), return_inverse=True)
    blocks = autocovariances(model, lags)[position.reshape(gaps.shape)]
    blocks = np.where((gaps < 0)[:, :, None, None], blocks.mT, blocks)
    size = len(t) * blocks.shape[-1]
    return blocks.transpose(0, 2, 1, 3).reshape(size, size)


def dense_loglik(model, y, t=None, yerr=0.0):
    y = np.asarray(y, dtype=float).reshape(len(y), -1)
    t = np.arange(len(y), dtype=float) if t is None else np.asarray(t)
    mean = model.state_space().mean
    errors = np.reshape(yerr, (len(y), -1)) if np.ndim(yerr) else yerr
    covariance = dense_covariance(model, t) + np.diag(np.broadcast_to(errors, y.shape).ravel() ** 2)
    values = (y - (0.0 if mean is None else np.asarray(mean))).ravel()
    seen = ~np.isnan(values)
    factor = np.linalg.cholesky(covariance[np.ix_(seen, seen)])
    white = linalg.solve_triangular(factor, values[seen], lower=True)
    return -0.5 * (white @ white + seen.sum() * np.log(2 * np.pi)) - np.log(factor.diagonal()).sum()


def finite_difference(function, x, step=1e-4):
    """The Jacobian by a five-point rule, with the derivative's axis last."""
    x = np.asarray(x, dtype=float)
    columns = []
    for shift in step * np.eye(len(x)):
        at = [np.asarray(function(x + k * shift)) for k in (-2, -1, 1, 2)]
        columns.append((at[0] - 8 * at[1] + 8 * at[2] - at[3]) / (12 * step))
    return np.stack(columns, axis=-1)


def random_carma(rng, p):
    pairs = rng.integers(0, p // 2 + 1)
    upper = -rng.uniform(0.1, 1.5, pairs) + 1j * rng.uniform(0.3, 3, pairs)
    poles = np.concatenate([upper, upper.conj(), -rng.uniform(0.1, 3, p - 2 * pairs)])
    return from_poles(poles, rng.normal(size=rng.integers(1, p + 1)), rng.normal())


def random_state_space(rng, states, series):
    a = rng.normal(size=(states, states))
    a -= (np.linalg.eigvals(a).real.max() + rng.uniform(0.1, 1)) * np.eye(states)
    b, c = rng.normal(size=(states, series)), rng.normal(size=(series, states))
    root = np.eye(series) + 0.3 * rng.normal(size=(series, series))
    return cj.StateSpace(a, b, c, root @ root.T, rng.normal(size=series))
