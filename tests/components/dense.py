"""Dense algebra for sums, unit roots, windows, lags and panels, from covariance functions alone."""

from math import factorial
from typing import NamedTuple

import numpy as np
from scipy import linalg, signal

import carmajax as cj


def _curves(poles, h, times):
    """exp(pole h), integrated so many times from zero."""
    is_zero = abs(poles) < 1e-11
    poles = np.where(is_zero, -1.0, poles)
    x = h[..., None] * poles
    curves = (np.exp(x) - sum(x**k / factorial(k) for k in range(times))) / poles**times
    return np.where(is_zero, h[..., None] ** times / factorial(times), curves)


def _modes(model):
    """The eigenvalues and vectors of α β'. LAPACK's vectors for a repeated zero can be parallel."""
    alpha, beta = np.asarray(model.alpha), np.asarray(model.beta)
    size, rank = beta.shape
    poles, vectors = np.linalg.eig(beta.T @ alpha)
    walks = np.linalg.qr(beta, mode="complete")[0][:, rank:] if rank else np.eye(size)
    return np.append(poles, np.zeros(size - rank)), np.hstack([alpha @ vectors, walks])


def _cointegrated(model, h, times):
    """In the eigenvectors of α β', the modes are walks and Ornstein-Uhlenbeck processes."""
    poles, vectors = _modes(model)
    inverse = np.linalg.inv(vectors)
    cov, sums = inverse @ np.asarray(model.cov) @ inverse.T, np.add.outer(poles, poles)
    decays = _curves(poles, h, times)[..., None] * (-cov / np.where(sums == 0, np.inf, sums))
    walks = -(h ** (times + 1) / factorial(times + 1))[..., None, None] * cov / 2 * (sums == 0)
    return (vectors @ (decays + walks) @ vectors.T).real


def stacked_loadings(model):
    return np.vstack([np.eye(model.loadings.shape[1]), model.loadings])


def integral(model, h, times):
    """The covariance function at h >= 0, integrated so many times from zero: (..., d, d).

    With a unit root it is a generalised one, which holds for contrasts.
    """
    if isinstance(model, cj.Sum):
        return sum(integral(x, h, times) for x in model.parts.values())
    if isinstance(model, cj.Cointegrated):
        return _cointegrated(model, h, times)
    if isinstance(model, cj.Correlated):
        return integral(model.model, h, times) * np.asarray(model.cov)
    if isinstance(model, cj.Factors):
        loadings = stacked_loadings(model)
        return loadings @ integral(model.process, h, times) @ loadings.T
    if isinstance(model, cj.Integrated):
        return -integral(model.model, h, times + 2)
    if isinstance(model, cj.RandomWalk):
        return (-float(model.rate) / 2 * h ** (times + 1) / factorial(times + 1))[..., None, None]
    if isinstance(model, cj.Seasonal):
        turns = 2j * np.pi * np.arange(1, 1 + len(model.sd)) / model.period
        poles, weights = turns - float(model.decay or 0.0), np.asarray(model.sd)[:, None, None] ** 2
    elif isinstance(model, cj.Matern):  # Cauchy's integral around the repeated pole
        rate = np.sqrt(2 * model.nu) / float(model.length)
        circle = np.exp(2j * np.pi * np.arange(24) / 24) / 4
        shape = 1 + 1 / circle + (model.nu > 2) * 2 / 3 / circle**2
        poles, weights = rate * (circle - 1), float(model.sd) ** 2 * shape[:, None, None] / 24
    elif isinstance(model, cj.Cycle):
        poles, weights = np.array([1j * float(model.frequency)]), np.full((1, 1, 1), model.sd**2)
    else:
        space = model.state_space()
        a, b, c, cov = (np.asarray(x) for x in (space.A, space.B, space.C, space.cov))
        poles, vectors = np.linalg.eig(a)
        right = np.linalg.solve(vectors, linalg.solve_continuous_lyapunov(a, -b @ cov @ b.T) @ c.T)
        weights = np.einsum("ik,kj->kij", c @ vectors, right)
    return np.tensordot(_curves(poles, h, times), weights, 1).real


def roots(model):
    if isinstance(model, cj.Sum):
        return max(map(roots, model.parts.values()))
    if isinstance(model, cj.Correlated | cj.Factors | cj.Lagged):
        return roots(model.model if isinstance(model, cj.Correlated) else model.process)
    if isinstance(model, cj.Integrated):
        return 1 + roots(model.model)
    return isinstance(model, cj.RandomWalk | cj.Cointegrated)


def series(model):
    return (
        1 + len(model.lags)
        if isinstance(model, cj.Lagged)
        else len(integral(model, np.ones(()), 0))
    )


def trends(model):
    """The cointegrated part, or None."""
    parts = model.parts.values() if isinstance(model, cj.Sum) else [model]
    return next((x for x in parts if isinstance(x, cj.Cointegrated)), None)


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
    if (own := trends(model)) is not None:
        level = -np.linalg.pinv(np.asarray(own.beta).T) @ own.constant
        drift = np.zeros(len(level)) if own.drift is None else np.asarray(own.drift)
        return np.asarray(level)[at.columns] + drift[at.columns] * (at.starts + at.ends) / 2
    mean = getattr(model, "mean", None)
    if getattr(model, "offsets", None) is not None:
        mean = np.pad(model.offsets, (series(model) - len(model.offsets), 0))
    return 0.0 * at.ends if mean is None else np.atleast_1d(mean)[at.columns]


def averaged(curve, at, origins):
    """The mean over each window of `curve(time - origin, times integrated)`, or its value."""
    widths, rows = at.ends - at.starts, np.arange(len(at.ends))
    shape = (-1,) + (1,) * (np.ndim(origins) - 1)
    start, end = (x.reshape(shape) - origins for x in at[:2])
    points, areas = curve(end, 0), curve(end, 1) - curve(start, 1)
    widths = widths.reshape((-1,) + (1,) * (points.ndim - 1))
    found = np.where(widths > 0, areas / np.where(widths > 0, widths, 1.0), points)
    return found[rows, ..., at.columns, :]


def flat_design(model, at, members):
    if (own := trends(model)) is not None:
        poles, vectors = _modes(own)
        firsts = np.array([at.starts[at.members == x].min() for x in at.members])

        def flows(h, times):
            return (
                (vectors * _curves(poles, h, times)[..., None, :]) @ np.linalg.inv(vectors)
            ).real

        columns = averaged(flows, at, firsts)
    else:
        shared = stacked_loadings(model) if isinstance(model, cj.Factors) else np.eye(series(model))
        middles = (at.starts + at.ends) / 2
        if isinstance(model, cj.Lagged):
            shared = np.append(1.0, model.scales)[:, None]
            middles = middles - np.append(0.0, model.lags)[at.columns]
        powers = middles[:, None] ** np.arange(roots(model))
        columns = (shared[at.columns, :, None] * powers[:, None]).reshape(len(powers), -1)
    return np.hstack([columns * (at.members == x)[:, None] for x in members])


def given_rows(at):
    """The entries of each member up to the time by which all series have been seen."""
    given = np.zeros(len(at.ends), dtype=bool)
    for own in (at.members == x for x in np.unique(at.members)):
        last = max(at.ends[own & (at.columns == j)].min() for j in np.unique(at.columns))
        given |= own & (at.ends <= last)
    return given


def impulse_response(model, ar):
    """The poles and the (d, d) residues of the response to inputs of unit gain."""
    size = series(model)
    if ar is not None:
        rows = np.broadcast_to(np.reshape(ar, (-1, np.shape(ar)[-1])), (size, np.shape(ar)[-1]))
        found = [signal.residue(x[-1:], np.append(1.0, x))[1::-1] for x in rows]
        residues = [x * np.diag(np.eye(size)[j]) for j, own in enumerate(found) for x in own[1]]
        return np.concatenate([x[0] for x in found]), np.array(residues)
    first = next(iter(model.parts.values())) if isinstance(model, cj.Sum) else model
    if isinstance(first, cj.Cointegrated):
        a, b, c = np.asarray(first.alpha @ first.beta.T), np.eye(size), np.eye(size)
    elif roots(first):
        a, b, c = np.zeros((size, size)), np.eye(size), np.eye(size)
    else:
        a, b, c = (np.asarray(getattr(first.state_space(), x)) for x in "ABC")
        b = b @ np.linalg.inv(-c @ np.linalg.solve(a, b))
    poles, vectors = np.linalg.eig(a)
    return poles, np.einsum("ik,kj->kij", c @ vectors, np.linalg.solve(vectors, b))


def response(model, at, frame, gain, ar=None, hold="step"):
    """As a sum of the responses to each impulse, step and ramp of inputs that are a table."""
    poles, residues = impulse_response(model, ar)
    knots, total = frame.index.to_numpy(float), 0.0
    for (name, u), own in zip(frame.items(), np.reshape(gain, (frame.shape[1], -1))):
        u, kind = u.to_numpy(), hold[name] if isinstance(hold, dict) else hold
        sizes = {0: u} if kind == "impulse" else {1: np.diff(u, prepend=0.0)}
        if kind == "linear":
            ramps = np.diff(np.diff(u) / np.diff(knots), prepend=0.0, append=0.0)
            sizes = {1: u * (knots == knots[0]), 2: ramps}
        for order, weights in sizes.items():

            def curve(h, times, order=order, own=own):
                found = _curves(poles, np.maximum(h, 0.0), order + times) * (h > 0)[..., None]
                return (found @ (residues @ own)).real[..., None]

            total = total + averaged(curve, at, knots[None])[..., 0] @ weights
    return total


def dynamics(model):
    """A and C of a model without a unit root."""
    if isinstance(model, cj.Sum):
        drifts, loadings = zip(*map(dynamics, model.parts.values()))
        return linalg.block_diag(*drifts), np.hstack(loadings)
    if isinstance(model, cj.Seasonal) and model.decay is None:
        cycles = (cj.Cycle(2 * np.pi * (k + 1) / model.period, 1.0) for k in range(len(model.sd)))
        return dynamics(cj.Sum({str(k): x for k, x in enumerate(cycles)}))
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


def shared_noise(at, jitter):
    same = np.equal.outer(at.ends, at.ends) & np.equal.outer(at.members, at.members)
    return np.asarray(jitter)[np.ix_(at.columns, at.columns)] * same


def seen_part(model, y, yerr, between, jitter=None, **placing):
    y = np.reshape(y, (len(y), -1))
    errors = np.broadcast_to(np.reshape(yerr, (len(y), -1)) if np.ndim(yerr) else yerr, y.shape)
    seen = ~np.isnan(y.ravel())
    at = entries(y.shape[1], **placing).taken(seen)
    cov = covariance(model, at, at, between) + np.diag(errors.ravel()[seen] ** 2)
    cov = cov if jitter is None else cov + shared_noise(at, jitter)
    return at, y.ravel()[seen] - means(model, at), cov


def loglik(model, y, yerr=0.0, random_mean=None, initial="stationary", **placing):
    at, residuals, cov = seen_part(model, y, yerr, random_mean, **placing)
    members = np.unique(at.members)
    if initial == "free":  # of one path, in time order
        design = free_design(model, at)
        return restricted(residuals, cov, design) + np.linalg.slogdet(design[: len(design.T)])[1]
    found = restricted(residuals, cov, design := flat_design(model, at, members))
    if trends(model) is not None:
        first = given_rows(at)
        found -= restricted(residuals[first], cov[np.ix_(first, first)], design[first])
    if initial == "conditional":
        first = at.ends == [at.ends[at.members == x].min() for x in at.members]
        found -= restricted(residuals[first], cov[np.ix_(first, first)], np.zeros((first.sum(), 0)))
    return found


def predict(model, y, asked, yerr=0.0, random_mean=None, part=None, **placing):
    """Universal kriging. `part` is a stationary component."""
    at, residuals, cov = seen_part(model, y, yerr, random_mean, **placing)
    own = model if part is None else model.parts[part]
    design, new = np.split(flat_design(model, at + asked, np.unique(at.members)), [len(cov)])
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
