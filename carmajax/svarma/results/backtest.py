"""The backtest of a structural VARMA fit, whose forecasts are linear and taken as Gaussian."""

from collections.abc import Iterator

import numpy as np

from carmajax.batch.engine import Execution
from carmajax.core.tasks import Task
from carmajax.core.types import Record, Times
from carmajax.estimators.refits.origins import Forecaster
from carmajax.likelihood.series import make_series
from carmajax.results.predictions.backtest import Backtest
from carmajax.results.predictions.rolling import refits, rolled
from carmajax.svarma.estimation.estimate import FittedSVARMA, conclude, labels_for, settle
from carmajax.svarma.estimation.preparation import require_rows
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.estimation.search import search
from carmajax.svarma.model import SVARMA
from carmajax.svarma.simulation import pushed


def _record(model: SVARMA, slopes: np.ndarray) -> Record:
    """What the second moments need."""
    names = ("ar", "ma", "B", "sigma", "mean", "invertible")
    return {"model": {name: getattr(model, name) for name in names}, "slopes": slopes}


def _refit(problem: Problem) -> Task[Record]:
    require_rows(problem)
    settled = yield from settle(problem, (yield from search(problem)))
    estimate = yield from conclude(
        problem, settled, labels_for(problem, np.asarray(settled[0].z), None)
    )
    return _record(estimate.model, estimate.slopes)  # type: ignore[arg-type]


def _first_rows(problem: Problem, count: int) -> Problem:
    regressors = problem.regressors and {k: x[:count] for k, x in problem.regressors.items()}
    return problem.replace(values=problem.values[:count], regressors=regressors)


def _forecaster(problem: Problem, record: Record) -> Forecaster:
    model = SVARMA(**record["model"], shocks="gaussian")
    offsets = np.pad(pushed(model, problem.design @ record["slopes"]), ((problem.first, 0), (0, 0)))
    series = make_series(problem.values - offsets, np.ones(()), np.zeros(problem.form.size))
    return Forecaster(model, series, offsets, 0 * offsets, None)


def backtest_structural(
    fitted: FittedSVARMA,
    start: float | Times,
    horizon: int,
    refit: int | None,
    execution: Execution,
) -> Backtest:
    """See `SVARMAFit.backtest`."""
    data = fitted.data

    def forecasters(times: list[float] | None) -> Iterator[Forecaster | str]:
        records = [_record(fitted.model, fitted.estimate.slopes)]
        if times is not None:
            problems = [_first_rows(fitted.problem, int(np.sum(data.times <= x))) for x in times]
            records = refits(_refit, problems, data, execution)
        return (x.get("failure") or _forecaster(fitted.problem, x) for x in records)

    title = f"SVARMA{fitted.model.order} with Gaussian errors"
    return rolled(data, start, horizon, refit, title, forecasters)
