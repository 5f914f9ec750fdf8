"""Likelihood intervals whose critical values come from a parametric bootstrap."""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.tasks import Task
from carmajax.core.types import Array, ArrayLike, Record
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.layout import Layout
from carmajax.estimators.objective.penalty import Penalty
from carmajax.estimators.objective.quantities import Quantity, of_entry, of_parameters
from carmajax.estimators.profiles.intervals import holding, likelihood_problem, starts_of
from carmajax.estimators.profiles.region import Region
from carmajax.estimators.refits.bootstrap import Refitter
from carmajax.models.base import Model

# In standard errors, this penalty leaves a quantity within a hundredth of its target.
_STIFF = 400.0


def _of_statistic(
    model: Model,
    named: np.ndarray,
    statistic: Callable[[Model], ArrayLike],
    layout: Layout,
    quantity: Quantity,
    z: Array,
    continuous: bool,
) -> tuple[Array, Array]:
    """Return an entry of the user's statistic at z, and its gradient."""

    def entry(z: Array) -> Array:
        params = layout.params(z)[named][: len(model.param_names)]
        values = statistic(model.with_params(params)._shown())
        return jnp.ravel(jnp.asarray(values, float))[quantity.place]

    return jax.value_and_grad(entry)(z)


@dataclasses.dataclass(eq=False)
class Calibration:
    """The job: the signed roots of a replicate's likelihood ratios against the truth."""

    fitted: FittedModel
    refitter: Refitter
    statistic: Callable[[Model], ArrayLike] | None
    estimate: Float[np.ndarray, " m"]

    def prepare(self) -> Task[None]:
        if self.fitted.spec.lags:
            raise ValueError('kind="likelihood" takes no fit with lags; use "percentile"')
        problem = likelihood_problem(self.fitted)
        self.region, self.varied = Region(problem), self.fitted.estimate.free
        self.quantities = [
            x for x, is_varied in zip(of_parameters(problem), self.varied) if is_varied
        ]
        if self.statistic is not None:
            named = np.array([x is not None for x in problem.names])
            model = self.fitted.estimate.model
            self.region.measure = partial(_of_statistic, model, named, self.statistic)
            self.varied = np.ones(len(self.estimate), dtype=bool)
            self.quantities = [of_entry(j) for j in range(len(self.estimate))]
        yield from self.region.climb(starts_of(self.fitted))
        self.truth = yield from self.region.start(self.region.at(self.fitted.estimate.params))
        self.errors = []
        for quantity in self.quantities:
            self.errors.append((yield from self.region.measured(quantity, self.truth))[1])

    def __call__(self, index: int) -> Task[Record]:
        data = yield from self.refitter.drawn(index)
        region = Region(likelihood_problem(self.fitted, data), measure=self.region.measure)
        truth, roots = self.truth._replace(z=region.at(self.fitted.estimate.params)), []
        free = yield from region.pulled(self.quantities[0], Penalty(), truth)
        for quantity, true, error in zip(self.quantities, self.estimate[self.varied], self.errors):
            held = yield from region.pulled(quantity, Penalty(true, error, stiffness=_STIFF), truth)
            # The penalty gives way towards the maximum, and its force says what that saved.
            slack = np.arcsinh((held.value - true) / error)
            rise = held.height + _STIFF * slack**2 - free.height
            roots.append(np.sign(slack) * np.sqrt(2 * max(rise, 0.0)))
        return {"roots": np.array(roots)}

    def intervals(self, reaches: Float[np.ndarray, "v 2"]) -> Task[Float[np.ndarray, "m 2"]]:
        ends = np.column_stack([self.estimate, self.estimate])
        ends[self.varied] = yield from self.region.intervals(self.quantities, reaches)
        return holding(ends, self.estimate)
