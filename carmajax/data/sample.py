"""Observations in standard units, as the estimators take them."""

import dataclasses
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.arrays import backend
from carmajax.core.devices import device_for, placed
from carmajax.core.lanes.target import target
from carmajax.core.sizes import CAPACITIES, LONG, SHORT, capacity, padded_length
from carmajax.core.types import Array, Count, Scalar
from carmajax.likelihood.gaussian import NOISY
from carmajax.likelihood.series import EARLY, Exposure, Series, make_series
from carmajax.models.cadence import Band, Cadence, Rates
from carmajax.models.events.feed import Feed
from carmajax.models.events.schedule import make_schedule
from carmajax.models.starts.summaries import Summaries
from carmajax.models.times import steps_between

# The rows of a large panel on which the wide search runs.
_FEW_ROWS = 640


class Padding(NamedTuple):
    """Of a traced sample: the rows before the padding, and what `Rows` knows of them."""

    rows: Int[Array, ""]
    gapless: bool
    noisy: bool


@dataclasses.dataclass(frozen=True, eq=False)
class Sample:
    """Rows in time order and in standard units: on the host, or traced and with `padding`."""

    values: Float[Array, "n d"]  # NaN where missing
    times: Float[Array, " n"]
    noise: Float[Array, "*n d"]  # known observation variances
    regressors: Float[Array, "n k"] | None
    step: Scalar | None  # the spacing, if it is regular
    spacing: tuple[Scalar, Scalar]  # a short step and the median step
    rates: Rates
    band: Band
    levels: int  # table digits that cover `rates.fastest` over the longest gap
    padding: Padding | None = None
    continuous: bool = True  # whether the model is
    stationary: bool = True  # whether the model is, which the quick recursions assume
    oscillates: bool = False  # whether the model can, in continuous time
    exposure: Exposure | None = None
    initial: str = "stationary"
    limiting: bool = False  # see `Plan`
    robust: bool = False  # whether the estimator is; its filter decides row by row
    closed_forms: bool = False  # see `System.has_closed_forms`
    term_weights: Float[Array, "n d"] | None = None  # see `Series`
    has_extras: bool = False  # see `System`
    feed: Feed | None = None
    classes: Int[Array, "n d"] | None = None

    def replace(self, **changes: Any) -> "Sample":
        return dataclasses.replace(self, **changes)

    @cached_property
    def seen(self) -> Bool[Array, "n d"]:
        return ~backend(self.values).isnan(self.values)

    @property
    def rows(self) -> Count:
        return self.padding.rows if self.padding else len(self.values)

    @cached_property
    def nobs(self) -> int:
        return int(np.count_nonzero(self.seen.any(axis=1)))

    @property
    def on_stationary_path(self) -> bool:
        """Whether the rows are points on one stationary path."""
        is_plain = self.stationary and not self.has_extras
        return is_plain and self.exposure is None and self.initial == "stationary"

    @property
    def is_panel(self) -> bool:
        return self.exposure is not None and self.exposure.members is not None

    @property
    def complete(self) -> bool:
        """Whether the rows are regular and whole, with the same law in each."""
        alike = self.on_stationary_path and self.noise.ndim == 1 and self.step is not None
        alike &= self.term_weights is None
        return alike and (self.padding.gapless if self.padding else bool(self.seen.all()))

    @property
    def is_noisy(self) -> bool:
        """Whether the times are irregular, with error bars that allow `Plan.noisy`."""
        if self.step is not None or not self.on_stationary_path:
            return False
        return (
            self.padding.noisy if self.padding else bool(np.all((self.noise > NOISY) | ~self.seen))
        )

    @property
    def skips_padding(self) -> bool:
        """Whether padding costs next to nothing, as it does without tables of transitions."""
        by_rows = self.exposure is None and self.initial != "free"
        return by_rows and (self.step is not None or self.closed_forms)

    @property
    def cadence(self) -> Cadence:
        scales = (*self.spacing, self.times[-1] - self.times[0])
        return Cadence._make((*map(backend(scales).asarray, scales), self.rates, self.band))

    @property
    def has_lines(self) -> bool:
        """Whether the wide search seeks narrow lines, which on a whole grid it finds unaided."""
        sought = self.step is None or bool(self.band.lowest > 0)
        return self.oscillates and sought and not self.is_panel

    @cached_property
    def summaries(self) -> Summaries:
        limits = (*self.spacing, self.rates.nyquist, self.band.highest)
        return Summaries(self.values, self.times, self.step, *limits)  # type: ignore[arg-type]

    @cached_property
    def series(self) -> Series:
        """The data for the filters, with the fastest plan that is safe."""
        steps = (
            steps_between(self.times)
            if self.step is None
            else backend(self.step).asarray(self.step)
        )
        # A single fit is quicker to compile than a batch, at some cost for each row.
        rows, single = len(self.values), self.padding is None
        own_length = capacity(rows) if self.skips_padding else padded_length(rows)
        length = own_length if single else rows
        series = make_series(
            self.values, steps, self.noise, self.regressors, self.exposure, self.initial, length
        ).fed(self.feed, self.classes)
        if (weights := self.term_weights) is not None:
            widths = ((0, len(series.seen) - rows), (0, 0))
            padded = backend(weights).pad(weights, widths, constant_values=1.0)
            series = series.replace(term_weights=padded)
        steady = self.complete and rows > (CAPACITIES[-1] if single else SHORT)
        series = series.planned(steady=steady, limiting=self.limiting, trimmed=True)
        if single and not self.stationary:
            series = series.planned(early=bool(self.seen[:EARLY].any(axis=0).all()))
        if self.step is None:
            series = series.planned(noisy=self.is_noisy, levels=self.levels)
        suits_parallel = self.on_stationary_path and not (steady or self.limiting or self.robust)
        if self.padding:
            alone = target().accelerator and not target().abreast
            series = series.planned(parallel=alone and suits_parallel and rows > SHORT)
            return series.replace(rows=self.padding.rows)
        device = device_for(rows) if suits_parallel else None
        series = series.planned(parallel=device is not None)
        # Short arrays are passed to each call for less than it costs to place them once.
        # The counts stay in NumPy, or all that the host works out from them would run in JAX.
        return jax.tree.map(lambda x: placed(x, device) if np.size(x) > LONG else x, series)

    @property
    def is_large_panel(self) -> bool:
        return self.is_panel and len(self.values) > 3 * _FEW_ROWS

    def few_members(self) -> "Sample":
        """Evenly spread among those that have several rows, but at least twenty."""
        assert self.exposure is not None and self.exposure.members is not None
        codes = np.asarray(self.exposure.members)
        sizes = np.bincount(codes)
        known = np.flatnonzero(sizes > 1)
        stride = max(min(sizes[known].sum() // _FEW_ROWS, len(known) // 20), 1)
        return self.part(np.flatnonzero(np.isin(codes, known[::stride])))

    def part(
        self, rows: slice | np.ndarray = slice(None), columns: slice = slice(None)
    ) -> "Sample":
        """Averages count as points."""
        exposure = None
        if self.exposure is not None and (members := self.exposure.members) is not None:
            seen, members = np.asarray(self.seen[rows, columns]), members[rows]
            times = np.broadcast_to(np.asarray(self.times)[rows, None], seen.shape)
            events, design = self.exposure.schedule, None
            if events.design is not None:
                design = np.zeros((len(self.values), events.design.shape[1]))
                design[events.rows] = events.design
                design = design[rows]
            events = make_schedule(times, times, seen, np.asarray(members), design=design)
            exposure = Exposure(events, members)
        return self.replace(
            exposure=exposure,
            classes=None if self.classes is None else self.classes[rows, columns],
            feed=self.feed and self.feed.taken(rows),
            values=self.values[rows, columns],
            times=self.times[rows],
            noise=self.noise[rows, columns] if self.noise.ndim == 2 else self.noise[columns],
            regressors=None if self.regressors is None else self.regressors[rows],
            term_weights=None if self.term_weights is None else self.term_weights[rows, columns],
        )
