"""A backtest from its arguments: the fits at each origin as one batch, and their forecasts."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from numbers import Integral, Real

import numpy as np

from carmajax.batch.bulk import Bulk
from carmajax.batch.engine import Execution, run_batch
from carmajax.core.tasks import Task
from carmajax.core.types import Record, Times
from carmajax.core.validation import as_count
from carmajax.data.beyond.queries import query_times
from carmajax.data.many.catalogue import Catalogue
from carmajax.data.observations import Observations
from carmajax.estimators.compatibility import require_compatible
from carmajax.estimators.drivers.kept import driver_of
from carmajax.estimators.fit import member_record, recorded_estimate
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.methods.robust.flags import LEAST, as_threshold, screen
from carmajax.estimators.refits.origins import Forecaster, known_at, row_ends, scored, targets_of
from carmajax.results.drivers import Driven, as_law
from carmajax.results.first_stages import first_stages
from carmajax.results.predictions.backtest import Backtest
from carmajax.results.predictions.prediction import with_driver
from carmajax.simulation.laws import Brownian

_IN_SAMPLE = "the estimates are this fit's own, so the rows that it was fitted to are no fair test"


def _first_rows(data: Observations, start: float | Times) -> int:
    ends = row_ends(data)
    if isinstance(start, Integral) and not isinstance(start, bool):
        count = int(start)
    elif isinstance(start, Real):
        count = int(float(start) * len(ends)) if 0 < float(start) < 1 else 0
    else:
        count = int(np.sum(ends < query_times(data, [start]).times[0]))
    if not 0 < count < len(ends):
        raise ValueError(
            f"start must leave rows on both sides: a share between 0 and 1, a whole number below "
            f"{len(ends)}, or a date within the data; got {start!r}"
        )
    return count


def rolled(
    data: Observations,
    start: float | Times,
    horizon: int,
    refit: int | None,
    title: str,
    forecasters: Callable[[list[float] | None], Iterable[Forecaster | str]],
) -> Backtest:
    """`forecasters` gives the fit to the rows up to each time, or why there is none.

    Without times it gives the fit's own estimates.
    """
    first, horizon = _first_rows(data, start), as_count(horizon, "horizon")
    every = len(data.times) if refit is None or refit is False else as_count(refit, "refit")
    targets, times = (
        targets_of(data, horizon),
        np.unique(np.sort(row_ends(data))[first - 1 :: every]),
    )
    blocks = np.searchsorted(times, targets.origins, side="right") - 1
    if not len(needed := np.unique(blocks[blocks >= 0])):
        raise ValueError(f"no value lies {horizon} row(s) after start; lower start or horizon")
    scores, failures, last = np.full((len(blocks), 4), np.nan), [], None
    for block, forecaster in zip(
        needed, forecasters(None if refit is False else times[needed].tolist())
    ):
        failures += [forecaster] * isinstance(forecaster, str)
        if (last := last if isinstance(forecaster, str) else forecaster) is not None:
            scores[blocks == block] = scored(last, data, targets.taken(blocks == block))
    if not (made := ~np.isnan(scores[:, 0])).any():
        reason = failures[0] if failures else "a diffuse start takes up all the earlier values"
        raise ValueError(f"the rows before start give no forecast: {reason}")
    notes = [_IN_SAMPLE] * (refit is False) + [
        f"{len(failures)} of {len(needed)} fits failed, and the one before each stands in if there "
        f"is any; the first because {reason}"
        for reason in failures[:1]
    ]
    fits = len(needed) - len(failures)
    return Backtest(data, targets.taken(made), scores[made], horizon, fits, title, notes)


def refits(
    job: Callable[..., Task[Record]],
    items: Sequence,
    data: Observations,
    execution: Execution,
    bulks: Callable[[int], Iterable[Bulk]] = lambda least: (),
) -> list[Record]:
    """Return the job's record for each item, in their order."""
    records = dict(
        run_batch(job, items, execution, values=data.values.size, identity=dict, bulks=bulks)
    )
    return [records[i] for i in range(len(records))]


def _flagged(fitted: FittedModel, earlier: FittedModel) -> FittedModel:
    """Return it with the outliers of a filter that keeps what the earlier fit kept."""
    threshold = as_threshold(fitted.spec.options.get("threshold"))
    if threshold is None:
        threshold = np.asarray(max(np.nanmax(abs(earlier.white)) * (1 + 1e-9), LEAST))
    flags = np.array(screen(fitted.system, fitted.series(), threshold).flags)
    return fitted._with(details=fitted.estimate.details | {"outliers": flags[: len(fitted.kept)]})


def _forecaster(earlier: FittedModel, data: Observations) -> Forecaster:
    details = {name: x for name, x in earlier.estimate.details.items() if name != "outliers"}
    fitted = dataclasses.replace(earlier._with(details=details, white=None), data=data)
    fitted = fitted if earlier.flags is None else _flagged(fitted, earlier)
    noise, driver = np.broadcast_to(fitted.noise, data.values.shape), driver_of(fitted)
    driver = None if isinstance(driver, Brownian) else driver
    return Forecaster(fitted.estimate.model, fitted.series(), fitted.regression, noise, driver)


def backtest_fit(
    fitted: FittedModel,
    start: float | Times,
    horizon: int,
    refit: int | None,
    driver: Driven | None,
    execution: Execution,
) -> Backtest:
    """See `Fit.backtest`."""
    data, spec = fitted.data, fitted.spec
    if driver is not None:
        spec = dataclasses.replace(spec, driver=as_law(driver))
        require_compatible(spec, data, fitted.system)

    def forecasters(times: list[float] | None) -> Iterable[Forecaster | str]:
        if times is None:
            yield _forecaster(with_driver(fitted, driver), data)
            return
        fitted.require_build("a backtest's fits")
        earlier = Catalogue.of([known_at(data, x) for x in times])
        bulks = partial(first_stages, spec, earlier)
        for own_data, record in zip(
            earlier, refits(partial(member_record, spec), earlier, data, execution, bulks)
        ):
            if "failure" in record:
                yield record["failure"]
            else:
                estimate = recorded_estimate(spec, data.values.shape[1], record)
                yield _forecaster(FittedModel(estimate, own_data, spec), data)

    law = "Gaussian errors" if spec.driver is None else f"the driver {spec.driver}"
    return rolled(
        data, start, horizon, refit, f"{fitted.estimate.model._title()} with {law}", forecasters
    )
