"""The coverage of default intervals, over designs, drivers and methods.

Run as a module, it prints the manual's table.
"""

import contextlib
import sys
from functools import cache
from typing import NamedTuple

import numpy as np

import carmajax as cj

MODEL = cj.CARMA([0.3], [1.0], 0.0)
PATHS = 1000
DRIVERS = {
    "Brownian": None,
    "rare jumps": cj.levy.CompoundPoisson(0.2),
    "NIG": cj.levy.NIG(1.0, 0.0, 1.0),
    "skewed": cj.levy.Gamma(2.0),
}


class Design(NamedTuple):
    methods: tuple
    t: np.ndarray
    yerr: float | None = None
    regressors: np.ndarray | None = None  # whose true slopes are zero
    members: int = 0  # of a panel, each seen at all the times


def designs(rng):
    def uniform(n):
        return np.sort(rng.uniform(0, n, n))

    def clusters(n, size, step):
        return (size * np.arange(n // size)[:, None] + step * np.arange(size)).ravel()

    long, short, row = np.arange(1000.0), np.arange(200.0), np.arange(1000)
    seasons = np.sort(100 * rng.integers(0, 10, 1000) + rng.uniform(0, 50, 1000))
    even, uneven = ("qml", "whittle"), ("qml", "weighted")
    smooth = np.column_stack([long / 1000, np.sin(long / 8), rng.normal(size=1000)])
    few = 1.0 * np.column_stack([row >= 500, row == 250, row % 200 == 7])
    return {
        "regular": Design((*even, "robust", "indirect"), long),
        "regular, short": Design((*even, "reml"), short),
        "uniform": Design(uneven, uniform(1000)),
        "uniform, short": Design(uneven, uniform(200)),
        "uniform, error bars": Design(uneven, uniform(1000), 0.3),
        "uniform, error bars, short": Design(uneven, uniform(200), 0.3),
        "clustered": Design(uneven, clusters(1000, 5, 0.05)),
        "paired": Design(uneven, clusters(1000, 2, 0.02)),
        "paired, error bars": Design(uneven, clusters(1000, 2, 0.02), 0.1),
        "seasonal": Design(uneven, seasons),
        "seasonal, error bars": Design(uneven, seasons, 0.3),
        "regular; a trend, a wave and noise": Design(even, long, regressors=smooth),
        "regular; a step, a pulse and a rare category": Design(even, long, regressors=few),
        "uniform; a step, a pulse and a rare category": Design(uneven, uniform(1000), None, few),
        "a panel of 200 members": Design(("qml",), np.arange(5.0), members=200),
        "a panel of 40 members": Design(("qml",), np.arange(5.0), members=40),
        "a panel with paired visits": Design(uneven, clusters(6, 2, 0.02), members=200),
    }


class Cell(NamedTuple):
    """Coverages are in percent, for each parameter. A missing interval is a miss."""

    default: np.ndarray
    warned: float  # the percentage of fits with a warning that names other intervals
    advised: np.ndarray  # with those intervals, wherever they are named

    @property
    def holds(self):
        def is_right(x):
            return x.min() >= 92 and x.max() <= 98

        return is_right(self.default) or (self.warned >= 85 and is_right(self.advised))

    def __str__(self):
        text = f"{self.default.min():.0f} to {self.default.max():.0f}"
        if self.warned >= 10:
            advised = f"{self.advised.min():.0f} to {self.advised.max():.0f}"
            text += f"; {self.warned:.0f}% warn, then {advised}"
        return text if self.holds else f"**{text}**"


def cells(design, driver, key, paths=PATHS):
    """Return the cell of each method."""
    t, yerr, regressors, members = design[1:]
    count = paths * max(members, 1)
    ys = np.reshape(
        cj.simulate(MODEL, t=t, yerr=yerr, driver=driver, key=key, paths=count), (paths, -1)
    )
    keywords = {"t": t, "yerr": yerr, "regressors": regressors}
    if members:
        keywords = {"t": np.tile(t, members), "group": np.arange(members).repeat(len(t))}

    def attempt(y, method):
        try:
            return cj.fit(y, (1, 0), method=method, **keywords)
        except ValueError as error:  # a miss, which may lead on as a warning does
            return str(error)

    @cache
    def fits(method):
        if members or method in ("robust", "indirect"):
            return [attempt(y, method) for y in ys]
        each = keywords | ({} if regressors is None else {"regressors": [regressors] * paths})
        return list(cj.fit_many(ys, (1, 0), method=method, workers=1, progress=False, **each))

    def covers(fit, kind="wald"):
        truth = np.zeros(3 if regressors is None else 3 + regressors.shape[1])
        truth[:3] = MODEL.params
        lower = upper = np.nan
        with contextlib.suppress(ValueError):  # a robust fit may flag nearly all values
            lower, upper = (lower, upper) if isinstance(fit, str) else fit.conf_int(kind=kind).T
        return (lower <= truth) & (truth <= upper)

    def names(fit, words):
        return words in (fit if isinstance(fit, str) else " ".join(fit.warnings))

    def row(method, path):
        first = last = fits(method)[path]
        for other in ("qml", "weighted"):
            if names(last, f'method="{other}"'):
                last = fits(other)[path]
        kind = "likelihood" if names(last, 'kind="likelihood"') else "wald"
        return covers(first), last is not first or kind != "wald", covers(last, kind)

    def cell(method):
        return Cell(*(100 * np.mean(x, 0) for x in zip(*(row(method, i) for i in range(paths)))))

    return {method: cell(method) for method in design.methods}


def study(seed):
    """Yield each design's name, a method, and its cell for each driver."""
    for i, (name, design) in enumerate(designs(np.random.default_rng(seed)).items()):
        keys = 1000 * seed + 10 * i + np.arange(len(DRIVERS))
        found = [cells(design, driver, int(key)) for driver, key in zip(DRIVERS.values(), keys)]
        for method in design.methods:
            yield name, method, [x[method] for x in found]


if __name__ == "__main__":
    print(f"| design | method | {' | '.join(DRIVERS)} |\n" + "|---" * (2 + len(DRIVERS)) + "|")
    for name, method, row in study(int(sys.argv[1]) if sys.argv[1:] else 2):
        print(f"| {name} | {method} | {' | '.join(map(str, row))} |", flush=True)
