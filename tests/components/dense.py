"""Dense algebra for sums, unit roots, windows, lags and panels, from covariance functions alone."""

from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import linalg

import carmajax as cj


def integral(model, h, times):
    """The covariance function at h >= 0, integrated so many times from zero: (..., d, d).

    With a unit root it is a generalised one, which holds for contrasts.
    """
    if isinstance(model, cj.Sum):
        return sum(integral(x, h, times) for x in model.parts.values())
    if isinstance(model, cj.Integrated):
        return -integral(model.model, h, times + 2)
    if isinstance(model, cj.RandomWalk):
        return (-float(model.rate) / 2 * h ** (times + 1) / factorial(times + 1))[..., None, None]
    if isinstance(model, cj.Cycle):
        poles, weights = np.array([1j * float(model.frequency)]), np.full((1, 1, 1), model.sd**2)
    else:
        space = model.state_space()
        a, b, c, cov = (np.asarray(x) for x in (space.A, space.B, space.C, space.cov))
        poles, vectors = np.linalg.eig(a)
        right = np.linalg.solve(vectors, linalg.solve_continuous_lyapunov(a, -b @ cov @ b.T) @ c.T)
        weights = np.einsum("ik,kj->kij", c @ vectors, right)
    x = h[..., None] * poles
    curves = (np.exp(x) - sum(x**k / factorial(k) for k in range(times))) / poles**times
    return np.tensordot(curves, weights, 1).real


def roots(model):
    if isinstance(model, cj.Sum):
        return max(map(roots, model.parts.values()))
    return (
        1 + roots(model.model) if isinstance(model, cj.Integrated) else type(model) is cj.RandomWalk
    )


class Entries(NamedTuple):
    starts: np.ndarray
    ends: np.ndarray
    columns: np.ndarray
    members: np.ndarray

    def __add__(self, other):
        return Entries(*map(np.concatenate, zip(self, other)))

    def taken(self, kept):
        return Entries(*(x[kept] for x in self))


def entries(columns, t=None, window=None, group=None):
    """Row by row."""
    sides = [np.reshape(x, (len(x), -1)) for x in ((t, t) if window is None else window)]
    members = np.zeros(len(sides[0])) if group is None else np.asarray(group)
    fields = np.broadcast_arrays(*sides, np.arange(columns), members[:, None])
    return Entries(*(x.ravel() for x in fields))


def covariance(model, a, b, between=None):
    scales, lags, i, j = np.ones(9), np.zeros(9), a.columns[:, None], b.columns[None]
    if isinstance(model, cj.Lagged):
        scales, lags = np.append(1.0, model.scales), np.append(0.0, model.lags)
        model, i, j = model.process, 0 * i, 0 * j
    wide = [x.ends > x.starts for x in (a, b)]
    order, total = 1 * wide[0][:, None] + wide[1][None], 0.0
    rows, places = np.indices(order.shape, sparse=True)
    for u, first in ((a.ends, np.ones(len(i))), (a.starts, -1.0 * wide[0])):
        for v, second in ((b.ends, np.where(wide[1], -1.0, 1.0)), (b.starts, 1.0 * wide[1])):
            h = np.subtract.outer(u - lags[a.columns], v - lags[b.columns])
            own = np.stack([integral(model, abs(h), k) for k in range(3)])
            ahead, behind = own[order, rows, places, i, j], own[order, rows, places, j, i]
            total += np.outer(first, second) * np.where(h >= 0, ahead, behind * (-1.0) ** order)
    sizes = [scales[x.columns] / np.where(w, x.ends - x.starts, 1) for x, w in zip((a, b), wide)]
    levels = 0.0 if between is None else np.atleast_2d(between)[i, j]
    return (total * np.outer(*sizes) + levels) * np.equal.outer(a.members, b.members)


def means(model, at):
    mean = getattr(model, "mean", None)
    return 0.0 * at.ends if mean is None else np.atleast_1d(mean)[at.columns]


def flat_design(model, at, members):
    powers = ((at.starts + at.ends) / 2)[:, None] ** np.arange(roots(model))
    return np.hstack([powers * (at.members == x)[:, None] for x in members])


def dynamics(model):
    """A and C of a model without a unit root."""
    if isinstance(model, cj.Sum):
        drifts, loadings = zip(*map(dynamics, model.parts.values()))
        return linalg.block_diag(*drifts), np.hstack(loadings)
    if isinstance(model, cj.Cycle):
        return float(model.frequency) * np.array([[0.0, 1.0], [-1.0, 0.0]]), np.eye(1, 2)
    space = model.state_space()
    return np.asarray(space.A), np.asarray(space.C)


def free_design(model, at):
    """The response of points to the state at their member's first time."""
    space, blocks = model.state_space(), []
    for member in np.unique(at.members):
        own = at.members == member
        flows = linalg.expm(np.multiply.outer((at.ends - at.ends[own].min()) * own, space.A))
        blocks.append(
            np.einsum("ni,nij->nj", np.asarray(space.C)[at.columns], flows) * own[:, None]
        )
    return np.hstack(blocks)


def restricted(residuals, cov, design):
    """-½ [(n - k) log 2π + log det K + log det X' K⁻¹ X + r' K⁻¹ r], by contrasts."""
    basis = linalg.null_space(design.T) if design.shape[1] else np.eye(len(residuals))
    inner, own = basis.T @ cov @ basis, basis.T @ residuals
    volumes = np.linalg.slogdet(inner)[1] + np.linalg.slogdet(design.T @ design)[1]
    return -0.5 * (len(own) * np.log(2 * np.pi) + volumes + own @ np.linalg.solve(inner, own))


def seen_part(model, y, yerr, between, **placing):
    y = np.reshape(y, (len(y), -1))
    errors = np.broadcast_to(np.reshape(yerr, (len(y), -1)) if np.ndim(yerr) else yerr, y.shape)
    seen = ~np.isnan(y.ravel())
    at = entries(y.shape[1], **placing).taken(seen)
    cov = covariance(model, at, at, between) + np.diag(errors.ravel()[seen] ** 2)
    return at, y.ravel()[seen] - means(model, at), cov


def loglik(model, y, yerr=0.0, random_mean=None, initial="stationary", **placing):
    at, residuals, cov = seen_part(model, y, yerr, random_mean, **placing)
    members = np.unique(at.members)
    if initial == "free":  # of one path, in time order
        design = free_design(model, at)
        return restricted(residuals, cov, design) + np.linalg.slogdet(design[: len(design.T)])[1]
    found = restricted(residuals, cov, flat_design(model, at, members))
    if initial == "conditional":
        first = at.ends == [at.ends[at.members == x].min() for x in at.members]
        found -= restricted(residuals[first], cov[np.ix_(first, first)], np.zeros((first.sum(), 0)))
    return found


def predict(model, y, asked, yerr=0.0, random_mean=None, part=None, **placing):
    """Universal kriging. `part` is a stationary component."""
    at, residuals, cov = seen_part(model, y, yerr, random_mean, **placing)
    own = model if part is None else model.parts[part]
    design, new = (flat_design(model, x, np.unique(at.members)) for x in (at, asked))
    cross = np.hstack([covariance(own, asked, at, random_mean), new * (part is None)])
    system = np.block([[cov, design], [design.T, np.zeros((design.shape[1],) * 2)]])
    weights = np.linalg.solve(system, cross.T).T
    variances = covariance(own, asked, asked, random_mean).diagonal() - (weights * cross).sum(1)
    return means(own, asked) + weights[:, : len(residuals)] @ residuals, variances


def kernel_integrals(model, at, weights, stationary=True):
    """∫ g³ and ∫ g⁴, summed over the inputs, for each weighted sum ∫ g dL of the entries."""
    starts, ends, columns, scales = *at[:3], np.ones(len(at.ends))
    if isinstance(model, cj.Lagged):
        lags, scales = np.append(0.0, model.lags)[columns], np.append(1.0, model.scales)[columns]
        model, starts, ends, columns = model.process, starts - lags, ends - lags, 0 * columns
    space = model._space()
    a, c, inputs = np.asarray(space.A), np.asarray(space.C), np.asarray(space._noise_loading())
    edges = np.unique(np.concatenate([starts, ends]))
    if stationary:
        edges = np.append(edges[0] - np.arange(30.0, 0, -1), edges)
    nodes, sizes = np.polynomial.legendre.leggauss(6)
    times = (edges[:-1, None] + np.outer(np.diff(edges), (nodes + 1) / 2)).ravel()
    sizes = np.outer(np.diff(edges), sizes / 2).ravel()

    # The state's response to an impulse and the integral of that, from one exponential.
    whole = np.block([[a, 0 * a], [np.eye(len(a)), 0 * a]])

    def responses(time):
        """At each entry's start and end, by the products of the flows between neighbours."""
        found = np.zeros((len(edges), len(whole), inputs.shape[1]))
        first = np.searchsorted(edges, time)
        found[first] = linalg.expm(whole * (edges[first] - time))[:, : len(a)] @ inputs
        for i in range(first + 1, len(edges)):
            found[i] = flows[i - 1] @ found[i - 1]
        return found[np.searchsorted(edges, starts)], found[np.searchsorted(edges, ends)]

    flows, widths = linalg.expm(np.multiply.outer(np.diff(edges), whole)), ends - starts
    kernels = []
    for before, after in map(responses, times):
        means = (after - before)[:, len(a) :] / np.where(widths > 0, widths, 1)[:, None, None]
        states = np.where(widths[:, None, None] > 0, means, after[:, : len(a)])
        kernels.append(weights * scales @ np.einsum("nk,nki->ni", c[columns], states))
    return [np.einsum("t,tqi->q", sizes, np.array(kernels) ** k) for k in (3, 4)]
