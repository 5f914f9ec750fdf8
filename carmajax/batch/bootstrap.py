"""The parametric bootstrap of a fit."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from carmajax.api.fit import fitting
from carmajax.api.fitted import Fitted
from carmajax.api.replicates import Bootstrap, as_statistic, collect
from carmajax.api.simulate import Experiment, draw_numbered, experiment
from carmajax.api.specification import Specification
from carmajax.batch.engine import Execution, run_batch
from carmajax.batch.records import Record
from carmajax.data.observations import Observations
from carmajax.estimators.tasks import Call, Task
from carmajax.linalg.arrays import as_count, as_key, to_host


@dataclasses.dataclass(frozen=True, eq=False)
class Refitter:
    """The job: simulate the fit's own design, and fit it as the data were fitted."""

    plan: Experiment
    key: jax.Array
    spec: Specification
    # Its values are what is added to a path: the regression, and NaN where there was no value.
    design: Observations

    def __call__(self, index: int) -> Task[Record]:
        (y,) = yield [Call(draw_numbered, (self.plan, self.key, np.asarray(index)))]
        if not np.isfinite(y).all():
            raise ValueError("the simulated path was not finite; check the driver's increments")
        values = self.design.values + y.reshape(self.design.values.shape)
        fit = yield from fitting(self.spec, dataclasses.replace(self.design, values=values))
        return {"params": fit.params, "converged": fit.converged}


def _refitter(fit: Fitted, key: Any, driver: Any, outliers: Any) -> Refitter:
    data, (_, noise) = fit._data, fit._adjusted()
    when: dict[str, Any] = {"t": data.times} if data.step is None else {"dt": data.step}
    errors = np.sqrt(np.broadcast_to(np.nan_to_num(noise), data.values.shape))
    plan = experiment(fit.model, len(errors), yerr=errors, driver=driver, outliers=outliers, **when)
    # Flagged values told the fit nothing, so they are missing, unless new outliers are drawn.
    present = fit._kept if outliers is None else data.seen
    offsets = np.where(present, data.design(fit._spec.trend) @ fit._estimate.slopes, np.nan)
    design = dataclasses.replace(data, values=offsets)
    return Refitter(to_host(plan), as_key(key), fit._spec, design)


def bootstrap_fit(
    fit: Fitted,
    replications: int,
    key: Any,
    driver: Any,
    outliers: Any,
    statistic: Callable[[Any], Any] | None,
    **execution: Any,
) -> Bootstrap:
    """See `Fit.bootstrap`."""
    count, size = as_count(replications, "replications", 2), len(fit.model.param_names)
    if statistic is not None and not callable(statistic):
        raise TypeError(f"statistic must map a model to a number or an array, got {statistic!r}")

    def value(params: np.ndarray) -> Any:
        return params if statistic is None else statistic(fit.model.with_params(params[:size]))

    estimate, job = as_statistic(value(fit.params)), _refitter(fit, key, driver, outliers)
    data = job.design
    identity = {
        "fit": (fit.params, data.values, data.steps, data.errors, data.regressors),
        "fit settings": job.spec,
        "key": job.key,
        "driver": driver and (driver, driver.cumulants()),
        "outliers": outliers,
    }
    replicates, failures, stalled = np.full((count, *estimate.shape), np.nan), {}, 0
    for index, record in run_batch(
        job,
        range(count),
        Execution(**execution),
        values=data.values.size,
        identity=lambda: identity,
    ):
        if "failure" in record:
            failures[index] = record["failure"]
        else:
            replicates[index] = value(record["params"])
            stalled += not record["converged"]
    warnings = [f"the fit itself is doubtful: {text}" for text in fit.warnings]
    if stalled:
        warnings.append(
            f"{stalled} of {count} refits did not converge; their estimates are included"
        )
    names = list(fit.param_names) if statistic is None else None
    reasons = [failures[min(failures)]] if failures else []
    return collect(estimate, replicates, estimate, names, warnings, *reasons)
