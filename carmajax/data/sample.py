"""Observations in standard units, as the estimators take them."""

import dataclasses
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.sizes import LONG
from carmajax.likelihood.gaussian import NOISY, SHORT
from carmajax.likelihood.series import Series, make_series
from carmajax.models.coordinates import Rates
from carmajax.models.starts.summaries import Summaries
from carmajax.models.times import step_quantiles, steps_between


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
    stationary: bool = True  # whether the model is, which the quick recursions assume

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
        """Whether the rows are regular and whole, with the same law in each."""
        alike = self.stationary and self.noise.ndim == 1
        return alike and self.step is not None and bool(self.seen.all())

    @cached_property
    def spacing(self) -> tuple[float, float]:
        """A short step and the median step."""
        return (self.step, self.step) if self.step else step_quantiles(self.times)

    @property
    def span(self) -> float:
        return float(self.times[-1] - self.times[0])

    @cached_property
    def summaries(self) -> Summaries:
        return Summaries(self.values, self.times, self.step, *self.spacing, self.rates.nyquist)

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
        return jax.device_put(series) if len(self.values) > LONG else series

    def part(self, rows: slice = slice(None), columns: slice = slice(None)) -> "Sample":
        return self.replace(
            values=self.values[rows, columns],
            times=self.times[rows],
            noise=self.noise[rows, columns] if self.noise.ndim == 2 else self.noise[columns],
            regressors=None if self.regressors is None else self.regressors[rows],
        )
