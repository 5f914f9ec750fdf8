"""One replicate of a fit's parametric bootstrap."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np

from carmajax.core.arrays import to_host
from carmajax.core.tasks import Call, Task
from carmajax.core.types import Array, Key, Record
from carmajax.core.validation import as_key
from carmajax.data.observations import Observations
from carmajax.data.rows import Rows, rows_of
from carmajax.estimators.fit import fitting
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.refits.many import first_stage
from carmajax.estimators.specification import Specification
from carmajax.models.base import Model
from carmajax.simulation.driver import Driver
from carmajax.simulation.experiment import Experiment, draw_numbered, plan_experiment
from carmajax.simulation.outliers import Outliers


@dataclasses.dataclass(frozen=True, eq=False)
class Refitter:
    """The job: simulate the fit's own design, and fit it as the data were fitted."""

    plan: Experiment
    key: jax.Array
    spec: Specification
    # Its values are what is added to a path: the regression, and NaN where there was no value.
    design: Observations

    def drawn(self, index: int) -> Task[Observations]:
        (y,) = yield [Call(draw_numbered, (self.plan, self.key, np.asarray(index)))]
        if not np.isfinite(y).all():
            raise ValueError("the simulated path was not finite; check the driver's increments")
        values = self.design.values + y.reshape(self.design.values.shape)
        return dataclasses.replace(self.design, values=values)

    def __call__(self, index: int, early: Outcome | None = None) -> Task[Record]:
        data = yield from self.drawn(index)
        estimate = yield from fitting(self.spec, data, early=early)
        return {"params": estimate.params, "converged": estimate.converged}

    def shared(self) -> tuple[Experiment, jax.Array, Specification, Rows]:
        """What `refit` takes for every replicate."""
        return self.plan, self.key, self.spec, rows_of(self.design)


def refit(
    shared: tuple[Experiment, jax.Array, Specification, Rows], index: Array
) -> tuple[Outcome, Array]:
    """The outcome of a replicate, and whether it is final. To be traced."""
    plan, key, spec, design = shared
    y = draw_numbered(plan, key, index).reshape(plan.rows, -1)
    outcome, settled = first_stage(spec, design.with_values(design.values[: plan.rows] + y), False)
    return outcome._replace(flags=None), settled & jnp.isfinite(y).all()


def planned(
    model: Model,
    data: Observations,
    errors: np.ndarray,
    driver: Driver | None = None,
    outliers: Outliers | None = None,
) -> Experiment:
    """Paths with the design of these data, in time order."""
    regular = data.step is not None or not data.has_points
    step, times = (data.filter_steps, None) if regular else (None, data.times)
    schedule = None if data.exposure is None else data.exposure.schedule
    return plan_experiment(
        model, len(errors), step, times, errors, driver, outliers, None, schedule
    )


def refitter(
    fitted: FittedModel, key: Key, driver: Driver | None, outliers: Outliers | None
) -> Refitter:
    data = fitted.data
    if fitted.spec.start != "stationary":
        raise ValueError(
            f"a fit with initial={fitted.spec.initial!r} has no law for its start, from which a "
            'bootstrap could draw; use conf_int(kind="likelihood")'
        )
    errors = np.sqrt(np.broadcast_to(np.nan_to_num(fitted.noise), data.values.shape))
    plan = planned(fitted.estimate.model, data, errors, driver, outliers)
    # Flagged values told the fit nothing, so they are missing, unless new outliers are drawn.
    present = fitted.kept if outliers is None else data.seen
    design = dataclasses.replace(data, values=np.where(present, fitted.regression, np.nan))
    spec = fitted.spec
    if spec.method != "non_gaussian":  # the law is then no part of the estimates
        spec = dataclasses.replace(spec, driver=None)
    return Refitter(to_host(plan), as_key(key), spec, design)
