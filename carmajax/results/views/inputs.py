"""What is read from a fit with inputs."""

import jax.numpy as jnp
import numpy as np

from carmajax.core.types import Array, ArrayLike, PandasSeries
from carmajax.core.validation import as_choice
from carmajax.data.beyond.queries import has_labels, in_time_unit, to_labels
from carmajax.data.exogenous.courses import Course
from carmajax.data.exogenous.given import Inputs
from carmajax.data.observations import Observations
from carmajax.estimators.fitted_model import FittedModel
from carmajax.linalg.flow import by_doubling
from carmajax.models.base import Model
from carmajax.models.wrappers.base import layer_of
from carmajax.models.wrappers.forced import Forced
from carmajax.results.views.members import as_gaps
from carmajax.results.wald import Derived, derive


def _labelled(data: Observations, course: Course) -> PandasSeries:
    import pandas as pd

    times = to_labels(data, course.times) if has_labels(data) else course.times
    times = times if data.calendar is None else data.calendar.dates(course.times)
    return pd.Series(course.values, course.members.by_time(times) if course.members else times)


def inputs_of(fitted: FittedModel) -> Inputs | None:
    """See `Fit.inputs`."""
    if (forced := layer_of(fitted.estimate.model, Forced)) is None:
        return None
    data, series = fitted.data, 0 if fitted.data.vector else slice(None)
    return Inputs(
        {x.name: _labelled(data, x) for x in data.courses},
        response=None if forced.response is None else np.asarray(forced.response)[series],
        hold={x.name: x.hold for x in data.courses},
        gain=np.asarray(forced.gain)[:, series],
    )


def response_of(fitted: FittedModel, lags: ArrayLike, kind: str) -> Derived:
    """See `Fit.response`."""
    if fitted.whole_system.response is None:
        raise ValueError("response is for a fit with inputs=, and this fit has none")
    is_step = as_choice(kind, "kind", ("step", "impulse")) == "step"
    gaps = as_gaps(in_time_unit(fitted.data, lags, "h"))

    def curves(model: Model) -> Array:
        dynamics, entry, observation = model._system().response  # type: ignore[misc]
        size, count = entry.shape
        # The inputs are further states, which stay as they are.
        whole = jnp.pad(jnp.concatenate([dynamics, entry], axis=1), ((0, count), (0, 0)))
        flows = by_doubling(whole, None, gaps.ravel()).transition[:, :size]
        states = flows[..., size:] if is_step else flows[..., :size] @ entry[None]
        return (observation[None] @ states).reshape(*gaps.shape, len(observation), count)

    return derive(fitted.estimate, curves, whole=True)


def response_times(fitted: FittedModel) -> list[float]:
    """Return the slowest time scale of each series' own response, if they have one."""
    forced = layer_of(fitted.estimate.model, Forced)
    if forced is None or forced.response is None:
        return []
    return [float(-1 / np.roots([1.0, *x]).real.max()) for x in np.asarray(forced.response)]
