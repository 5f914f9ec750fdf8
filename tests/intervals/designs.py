"""Short series of a damped random walk, and the dense restricted likelihood."""

import numpy as np

from tests.oracles import dense_covariance

SD, MEAN = 0.2, 19.0
DESIGNS = ["seasons 30", "seasons 10", "seasons 3", "monthly 50", "monthly 20"]


def seasons(rng):
    return np.sort(365.25 * rng.integers(0, 10, 200) + rng.uniform(0, 180, 200))


def walk(design, seed):
    """Keywords for `fit`, the true time scale, and a far time with the value there."""
    rng, (kind, size) = np.random.default_rng(seed), design.split()
    t = seasons(rng) if kind == "seasons" else np.arange(240.0)
    scale = np.ptp(t) / float(size) if kind == "seasons" else float(size)
    far, level, path = t[-1] + 3 * scale, 0.0, []
    for decay in np.exp(-np.diff([-np.inf, *t, far]) / scale):
        path.append(level := decay * level + SD * np.sqrt(1 - decay**2) * rng.normal())
    data = {"y": MEAN + np.array(path[:-1]), "t": t}
    if kind == "seasons":
        data |= {"y": data["y"] + 0.02 * rng.normal(size=200), "yerr": np.full(200, 0.02)}
    return data, scale, (far, MEAN + path[-1])


def restricted(covariance, design, y):
    """The log-likelihood, and the coefficients of generalised least squares."""
    inverse = np.linalg.inv(covariance)
    normal = design.T @ inverse @ design
    slopes = np.linalg.solve(normal, design.T @ inverse @ y)
    rest, volumes = y - design @ slopes, [np.linalg.slogdet(x)[1] for x in (covariance, normal)]
    free = len(y) - len(slopes)
    return -0.5 * (free * np.log(2 * np.pi) + sum(volumes) + rest @ inverse @ rest), slopes


def restricted_of(model, y, t, yerr=0.0, regressors=None):
    """With a mean, and the same regressors, for each series."""
    y = np.reshape(y, (len(t), -1))
    noise = np.broadcast_to(np.reshape(yerr, (-1, 1)) ** 2, y.shape).ravel()
    terms = np.column_stack(
        [np.ones(len(t)), np.zeros((len(t), 0)) if regressors is None else regressors]
    )
    seen, design = ~np.isnan(y.ravel()), np.kron(terms, np.eye(y.shape[1]))
    covariance = dense_covariance(model, t) + np.diag(noise)
    return restricted(covariance[np.ix_(seen, seen)], design[seen], y.ravel()[seen])


def walk_loglik(data, sd, scale):
    t = data["t"]
    covariance = sd**2 * np.exp(-abs(np.subtract.outer(t, t)) / scale)
    covariance += np.diag(data.get("yerr", 0 * t) ** 2)
    return restricted(covariance, np.ones((len(t), 1)), data["y"])[0]
