"""One estimation problem, in standard units."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from carmajax.estimators.layout import Layout
from carmajax.likelihood.gaussian import NOISY, SHORT
from carmajax.likelihood.series import Series, make_series
from carmajax.models.base import Model
from carmajax.models.charts.chart import Chart, Rates
from carmajax.models.times import steps_between


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Rows in time order and in standard units, on the host."""

    values: Float[np.ndarray, "n d"]  # NaN where missing
    times: Float[np.ndarray, " n"]
    noise: Float[np.ndarray, "*n d"]  # known observation variances
    regressors: Float[np.ndarray, "n k"] | None
    step: float | None  # the spacing, if it is regular
    rates: Rates
    levels: int  # table digits that cover `rates.fastest` over the longest gap

    def replace(self, **changes: Any) -> "Sample":
        return dataclasses.replace(self, **changes)

    @cached_property
    def seen(self) -> Bool[np.ndarray, "n d"]:
        return ~np.isnan(self.values)

    @cached_property
    def nobs(self) -> int:
        return int(self.seen.any(axis=1).sum())

    @property
    def complete(self) -> bool:
        """Whether the rows are regular and whole, with the same noise in each."""
        return self.step is not None and self.noise.ndim == 1 and bool(self.seen.all())

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """A short step and the median step."""
        return (self.step, self.step) if self.step else step_quantiles(self.times)

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @cached_property
    def series(self) -> Series:
        """The data for the filters, with the fastest plan that is safe."""
        steps = steps_between(self.times) if self.step is None else np.asarray(self.step)
        series = make_series(self.values, steps, self.noise, self.regressors)
        if self.step is None:
            noisy = np.all(np.broadcast_to(self.noise, self.seen.shape)[self.seen] > NOISY)
            series = series.planned(noisy=bool(noisy), levels=self.levels)
        series = series.planned(steady=self.complete and len(self.values) > SHORT)
        # Short arrays are passed to each call for less than it costs to place them once.
        return jax.device_put(series) if len(self.values) > 4096 else series

    def part(self, rows: slice = slice(None), columns: slice = slice(None)) -> "Sample":
        return self.replace(
            values=self.values[rows, columns],
            times=self.times[rows],
            noise=self.noise[rows, columns] if self.noise.ndim == 2 else self.noise[columns],
            regressors=None if self.regressors is None else self.regressors[rows],
        )


def step_quantiles(times: np.ndarray) -> tuple[float, float]:
    """The tenth percentile and the median of the steps that are not zero."""
    steps = np.sort(np.diff(times))
    steps = steps[steps > 0]
    return float(steps[len(steps) // 10]), float(steps[len(steps) // 2])


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """What to fit, to what, and how hard to search."""

    sample: Sample
    layout: Layout
    # The coordinates after the chart's: where they start, and which of them move.
    extras: Float[np.ndarray, " e"]
    free_extras: Bool[np.ndarray, " e"]
    names: tuple[str | None, ...]  # of `layout.params`; None for a mean that the model lacks
    fixed: dict[str, float] = dataclasses.field(default_factory=dict)
    guesses: tuple[Model, ...] = ()  # start values from the user, without their means
    # The family's own chart, where fixed parameters force `layout` to use the natural one.
    family: Chart | None = None
    starts: int | None = None
    optimizer: Any = None
    seed: int = 0
    cov_type: str = "sandwich"
    options: dict[str, Any] = dataclasses.field(default_factory=dict)  # the estimator's own

    def replace(self, **changes: Any) -> "Problem":
        return dataclasses.replace(self, **changes)

    def with_chart(self, chart: Chart) -> "Problem":
        return self.replace(layout=dataclasses.replace(self.layout, chart=chart))

    def start(self, dynamics: np.ndarray, like: np.ndarray | None = None) -> np.ndarray:
        """A whole z from a chart's coordinates, with the rest from `like` or the defaults."""
        extras = self.extras if like is None else like[-len(self.extras) :].copy()
        if like is not None and self.layout.jitter:
            # Zero jitter is a stationary point, from which no search would move.
            own = slice(-len(self.layout.units.scale), None)
            extras[own] = np.maximum(abs(extras[own]), 0.01 * self.extras[own])
        return np.concatenate([dynamics, extras])

    def scales(self, z: np.ndarray) -> np.ndarray:
        """A natural step in each coordinate; zero for one that is held."""
        chart = self.layout.chart
        return np.concatenate([chart.scales(z[: chart.size]), 1.0 * self.free_extras])

    @property
    def log_jacobian(self) -> float:
        """What turns a log-likelihood in standard units into one in the user's."""
        counts = [np.count_nonzero(column) for column in self.sample.seen.T]
        return -float(counts @ np.log(self.layout.units.scale))
