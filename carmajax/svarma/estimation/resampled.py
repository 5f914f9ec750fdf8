"""One replicate of the residual bootstrap as a compiled program: its path, and its refit.

All replicates are measured in the standard units of the fit, and start from it.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.estimators.search.optimiser import descend
from carmajax.estimators.search.settings import LOOSE
from carmajax.estimators.search.solution import Solution
from carmajax.linalg.small import matvec
from carmajax.svarma.estimation.objective import Stage, loss, regression_metric, shocks_at
from carmajax.svarma.estimation.search import STAGES


class Origin(NamedTuple):
    """What all replicates share."""

    stage: Stage  # its first row's past begins every path
    z: Float[Array, " k"]
    scales: Float[Array, " k"]


def _driven(origin: Origin, shocks: Float[Array, "n d"]) -> Stage:
    """The rows that the fit makes of these shocks, each with its past."""
    stage, form = origin.stage, origin.stage.form
    point = form.resolved(form.point(origin.z))

    def step(state: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple, tuple]:
        (earlier, errors), (given, error) = state, row
        past = jnp.concatenate([given, earlier])
        value = matvec(point.slopes, jnp.concatenate([past, errors])) + error
        later = jnp.concatenate([value, earlier])[: len(earlier)]
        return (later, jnp.concatenate([error, errors])[: len(errors)]), (value, past)

    start = (stage.past[0, form.given :], jnp.zeros(form.q * form.size))
    values, past = lax.scan(step, start, (stage.past[:, : form.given], shocks @ point.impact.T))[1]
    used = stage.used[:, None]
    return dataclasses.replace(stage, values=values * used, past=past * used)


@compiled
def refit(origin: Origin, shocks: Float[Array, "n d"]) -> tuple[tuple, Bool[Array, ""]]:
    """Return z, convergence and mean shocks with the last barrier and without, and if valid."""
    stage, scales = _driven(origin, shocks), origin.scales
    limits = (LOOSE / stage.used.sum(), (40 * scales.sum()).astype(int))

    def tighten(last: tuple[Array, Array], settings: Array) -> tuple[tuple, Solution]:
        current = dataclasses.replace(stage, barrier=settings[0], width=settings[1])
        optimum = descend(lambda z: loss(z, current), *last, scales, *limits)
        return (optimum.z, optimum.inverse_hessian), optimum

    point = stage.form.resolved(stage.form.point(origin.z))
    metric = regression_metric(point, stage.past, shocks @ point.impact.T, stage.used, scales > 0)
    stages = np.array([*STAGES, (0.0, STAGES[-1][1])])
    optima = lax.scan(tighten, (origin.z, metric), stages)[1]
    averages = lax.map(lambda z: stage.used @ shocks_at(z, stage), optima.z[-2:]) / stage.used.sum()
    return (optima.z[-2:], optima.converged[-2:], averages), jnp.isfinite(optima.value).all()
