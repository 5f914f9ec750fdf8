"""Every pair of the options of `fit`, as a call and as dense algebra.

    python -m tests.components.pairs

prints the manual's table of the pairs that are refused.
"""

import itertools
from typing import NamedTuple
from unittest import mock

import numpy as np
import pandas as pd
from scipy import linalg, signal

import carmajax as cj
from tests.components import dense

ROWS, MEMBERS = 60, 6
RNG = np.random.default_rng(0)
TIMES = np.cumsum(RNG.uniform(0.5, 1.5, ROWS))
WINDOW = (TIMES - RNG.uniform(0.1, 0.45, ROWS), TIMES)
GROUP = np.arange(ROWS) // (ROWS // MEMBERS)
REGRESSOR = RNG.normal(size=ROWS)
ERRORS = RNG.uniform(0.1, 0.3, ROWS)
LABELS = np.array(["a", "b"])[np.arange(ROWS) % 2]
# Some first rows are among them, for a start must cope with that.
MISSING = [0, 7, 8, 20, 33]
DRW, OSCILLATOR = cj.CARMA([0.3], [0.8]), cj.CARMA([0.6, 2.0], [1.0, 0.5])
# It has no zero. So few rows can put one at the origin, where the canonical form loses digits.
BIVARIATE = cj.MCARMA((1, 1), [-0.6, 0.3, 0.1, -0.4], [[1.0, 0.3], [0.3, 0.8]])
WALKS = cj.Sum({"a": cj.Correlated(cj.RandomWalk(1.0), [[0.5, 0.2], [0.2, 0.4]])})
FACTOR = cj.Factors(cj.RandomWalk(0.3), [0.7], [1.0])
COINTEGRATED = cj.Cointegrated([-0.5, 0.2], [1.0, -0.8], [[0.5, 0.1], [0.1, 0.4]], [0.3])
CAUSES = pd.DataFrame({"u": RNG.normal(size=50)}, np.linspace(-20, 80, 50))
NIG = cj.levy.NIG(1.0, 0.3, 1.0)


class Option(NamedTuple):
    word: str  # one of which a refusal must hold, if they are separated by "|"
    keywords: dict
    slot: str = ""  # two options of one slot are alternatives, and no pair


OPTIONS = {
    "a sum": Option("components", {"model": cj.Sum({"a": DRW, "b": OSCILLATOR})}, "model"),
    "a unit root": Option(
        "unit root|stationary", {"model": cj.Sum({"a": cj.RandomWalk(0.3), "b": DRW})}, "model"
    ),
    "an integrated walk": Option(
        "unit root|integrated|stationary", {"model": cj.Integrated(cj.RandomWalk(0.1))}, "model"
    ),
    "an undamped cycle": Option(
        "stationary", {"model": cj.Sum({"a": cj.Cycle(1.3, 1.0), "b": DRW})}, "model"
    ),
    "a season and a Matérn part": Option(
        "stationary",
        {"model": cj.Sum({"a": DRW, "b": cj.Seasonal(7.0), "c": cj.Matern(1.5, 9.0, 1.0)})},
        "model",
    ),
    "several series": Option("series", {"model": BIVARIATE}, "model"),
    "correlated walks": Option("unit root|stationary", {"model": WALKS}, "model"),
    "a shared walk": Option("unit root|stationary|factors", {"model": FACTOR}, "model"),
    "`cointegration`": Option("cointegration", {"model": COINTEGRATED}, "model"),
    "`lags`": Option("lags", {"model": cj.Lagged(DRW, [1.7], [0.6]), "lags": (-4, 4)}, "model"),
    "lags with a unit root": Option(
        "lags|unit root",
        {"model": cj.Lagged(cj.RandomWalk(0.5), [1.7], [0.6]), "lags": (-4, 4)},
        "model",
    ),
    "`t`": Option("regular", {"t": TIMES}, "times"),
    "`window`": Option("window", {"window": WINDOW}, "times"),
    "`group`": Option("group", {"group": GROUP}, "panel"),
    "`random_mean`": Option("random_mean|group", {"group": GROUP, "random_mean": True}, "panel"),
    "`random_slopes`": Option(
        "random_slopes|group", {"group": GROUP, "random_slopes": ["trend"]}, "panel"
    ),
    '`initial="conditional"`': Option("initial", {"initial": "conditional"}, "start"),
    '`initial="free"`': Option("initial", {"initial": "free"}, "start"),
    "`yerr` for each row": Option("yerr", {"yerr": ERRORS}),
    "`jitter`": Option("jitter", {"jitter": True}, "noise"),
    '`jitter="full"`': Option("jitter", {"jitter": "full"}, "noise"),
    "`jitter` by labels": Option("jitter", {"jitter": LABELS}, "noise"),
    "`inputs`": Option("inputs", {"inputs": cj.Inputs(CAUSES)}, "inputs"),
    "inputs with a `response`": Option(
        "inputs", {"inputs": cj.Inputs(CAUSES, response=1, hold="linear")}, "inputs"
    ),
    "missing values": Option("missing", {}),
    "`trend`": Option("trend", {"trend": True}, "trend"),
    "`trend=2`": Option("trend", {"trend": 2}, "trend"),
    "`regressors`": Option("regressors", {"regressors": REGRESSOR}),
    '`method="reml"`': Option("reml", {"method": "reml"}, "method"),
    '`method="weighted"`': Option("weighted", {"method": "weighted"}, "method"),
    '`method="whittle"`': Option("[wW]hittle", {"method": "whittle"}, "method"),
    '`method="robust"`': Option("robust", {"method": "robust"}, "method"),
    '`method="non_gaussian"`': Option(
        "non_gaussian", {"method": "non_gaussian", "driver": NIG}, "method"
    ),
    "`driver`": Option("driver", {"driver": "nig"}),
    "`steady_state`": Option("steady_state", {"steady_state": True}, "method"),
}
PAIRS = [
    (first, second)
    for first, second in itertools.combinations(OPTIONS, 2)
    if not OPTIONS[first].slot or OPTIONS[first].slot != OPTIONS[second].slot
]


def placing(keywords):
    """The keywords that say where the rows lie."""
    given = {name: keywords[name] for name in ("t", "window", "group") if name in keywords}
    # Without times, each member's rows are counted from zero.
    regular = np.arange(1.0 * ROWS) % (ROWS // MEMBERS if "group" in given else ROWS)
    return given if {"t", "window"} & set(given) else given | {"t": regular}


def call(pair):
    """The keywords of `fit`, with data that are drawn by dense algebra where that is possible."""
    keywords = {"model": OSCILLATOR, "yerr": 0.2}
    for name in pair:
        keywords |= OPTIONS[name].keywords
    model, rng = keywords["model"], np.random.default_rng(1)
    at = dense.entries(dense.series(model), **placing(keywords))
    if dense.roots(model):
        walk, noise = rng.normal(size=ROWS).cumsum(), rng.normal(size=(ROWS, dense.series(model)))
        if model is COINTEGRATED:  # white errors would be fitted by a pull that is instant
            noise = signal.lfilter([1.0], [1.0, -0.6], noise, axis=0)
        y = walk[:, None] + noise * (0.25 if model is FACTOR else 1.0)
    else:
        between = 0.5 * np.eye(2) if "random_mean" in keywords else None
        cov = dense.covariance(model, at, at, between)
        y = rng.multivariate_normal(np.ones(len(cov)), cov + 0.1 * np.eye(len(cov)))
        keywords["mean"] = True
    y = y.reshape(ROWS, -1)
    if "inputs" in keywords:
        y += dense.response(model, at, CAUSES, np.full(y.shape[1], 2.0), [0.5]).reshape(y.shape)
    if "missing values" in pair:
        y[MISSING, 0] = y[MISSING[-1]] = np.nan
    return keywords | {"y": y} | ({} if "lags" in keywords else {"starts": 1})


class Accepted(BaseException):
    pass


def refusal(pair):
    """The message with which `fit` refuses the pair, or None. Nothing is compiled."""
    with mock.patch("carmajax.core.tasks.execute", side_effect=Accepted):
        try:
            cj.fit(**call(pair))
        except Accepted:
            return None
        except ValueError as error:
            return str(error)


def refusal_table():
    refused = {}
    for first, second in filter(refusal, PAIRS):
        refused.setdefault(second, []).append(first)
    rows = [f"| {name} | {', '.join(refused[name])} |" for name in OPTIONS if name in refused]
    return "\n".join(["| this | is refused with |", "|---|---|", *rows])


def block(fit, name, size):
    """The parameters with this name, as a vector, or as a matrix from its lower triangle."""
    others = (x for x in zip(fit.param_names, fit.params) if x[0] not in fit.model.param_names)
    values = [x for label, x in others if label.split("[")[0] == name]
    if name not in ("between", "start_cov") and len(values) <= size:
        return np.array(values or np.zeros(size))
    matrix = np.zeros((size, size))
    matrix[np.triu_indices(size)] = values or 0.0
    return matrix + np.triu(matrix, 1).T


class Law:
    """The joint law of a fit's entries and of further ones, from covariance functions alone."""

    def __init__(self, fit, keywords, asked, asked_regressor):
        model, y = fit.model, keywords["y"]
        size, self.initial = y.shape[1], keywords.get("initial")
        rows = dense.entries(size, **placing(keywords))
        self.at = at = rows + asked
        flagged = np.zeros(y.shape, bool) if fit.outliers is None else fit.outliers
        self.seen = np.flatnonzero(~(np.isnan(y) | flagged))
        self.asked = np.arange(y.size, len(at.ends))
        middles, between = (at.starts + at.ends) / 2, block(fit, "between", size)
        middles -= middles[: y.size].min()
        if "random_slopes" in keywords:
            own = between[np.ix_(at.columns, at.columns)] * np.equal.outer(at.members, at.members)
            self.cov = dense.covariance(model, at, at) + own * np.outer(middles, middles)
        else:
            self.cov = dense.covariance(model, at, at, between)

        regressor = np.append(np.repeat(REGRESSOR, size), asked_regressor)
        self.mean = dense.means(model, at)
        self.mean += block(fit, "trend", size)[at.columns] * middles
        squares = middles**2 + (at.ends - at.starts) ** 2 / 12
        self.mean += block(fit, "trend^2", size)[at.columns] * squares
        self.mean += block(fit, "beta", size)[at.columns] * regressor
        if (own := fit.inputs) is not None:
            self.mean += dense.response(model, at, CAUSES, own.gain, own.response, own.hold)
        self.is_conditioned = dense.trends(model) is not None
        self.diffuse = dense.flat_design(model, at, np.unique(at.members))
        if self.initial == "free" and "group" in keywords:
            self._start_members(fit, rows, size)
        elif self.initial == "free":
            self.diffuse = self._start_responses(model)

        errors = np.broadcast_to(np.reshape(keywords["yerr"], (-1, 1)), y.shape)
        seen = at.taken(self.seen)
        if keywords.get("jitter") is LABELS:
            variances = np.array(fit.params[["jitter" in x for x in fit.param_names]]).reshape(
                2, size
            )
            noise = np.diag(variances[1 * (LABELS == "b")].ravel()[self.seen])
        else:
            jitter = block(fit, "jitter", size)
            noise = dense.shared_noise(seen, jitter if jitter.ndim == 2 else np.diag(jitter))
        noise += np.diag(errors.ravel()[self.seen] ** 2)
        self.data_cov = self.cov[np.ix_(self.seen, self.seen)] + noise
        self.residuals = y.ravel()[self.seen] - self.mean[self.seen]

    def _start_members(self, fit, rows, size):
        """Each member's first values get their own mean and covariance."""
        self.initial = None
        for member in np.unique(rows.members):
            first = rows.starts[rows.members == member].min()
            start = dense.entries(size, t=[first], group=[member])
            usual = dense.covariance(fit.model, start, start)
            gain = dense.covariance(fit.model, self.at, start) @ np.linalg.inv(usual)
            self.mean += gain @ block(fit, "start_offset", size)
            self.cov += gain @ (block(fit, "start_cov", size) - usual) @ gain.T

    def _start_responses(self, model):
        """Of each entry to the first state, by Gauss's rule over its window."""
        at, (drift, loading) = self.at, dense.dynamics(model)
        nodes, weights = np.polynomial.legendre.leggauss(8)
        times = at.starts[:, None] + np.outer(at.ends - at.starts, (nodes + 1) / 2)
        flows = linalg.expm(np.multiply.outer(times - at.starts.min(), drift))
        return np.einsum("ni,k,nkij->nj", loading[at.columns], weights / 2, flows)

    def loglik(self):
        design, at = self.diffuse[self.seen], self.at.taken(self.seen)
        value = dense.restricted(self.residuals, self.data_cov, design)
        if self.initial == "free":
            value += np.linalg.slogdet(design[: design.shape[1]])[1]
        if self.initial == "conditional" or self.is_conditioned:
            first = at.ends == [at.ends[at.members == x].min() for x in at.members]
            first = dense.given_rows(at) if self.is_conditioned else first
            cov = self.data_cov[np.ix_(first, first)]
            value -= dense.restricted(self.residuals[first], cov, design[first])
        return value

    def _kriging(self):
        design = self.diffuse[self.seen]
        cross = np.hstack([self.cov[np.ix_(self.asked, self.seen)], self.diffuse[self.asked]])
        system = np.block([[self.data_cov, design], [design.T, np.zeros((design.shape[1],) * 2)]])
        return np.linalg.solve(system, cross.T).T, cross

    def predicted(self):
        """The mean and the variance of the further entries, by universal kriging."""
        weights, cross = self._kriging()
        mean = self.mean[self.asked] + weights[:, : len(self.seen)] @ self.residuals
        return mean, self.cov.diagonal()[self.asked] - (weights * cross).sum(axis=1)

    def kernel_integrals(self, model, stationary):
        """∫ g³ and ∫ g⁴ for the errors of the further entries, which are of one member."""
        weights = np.zeros((len(self.asked), len(self.at.ends)))
        weights[:, self.seen] = -self._kriging()[0][:, : len(self.seen)]
        weights[:, self.asked] = np.eye(len(self.asked))
        own = self.at.members == self.at.members[-1]
        return dense.kernel_integrals(model, self.at.taken(own), weights[:, own], stationary)


if __name__ == "__main__":
    print(refusal_table())
