"""A driver's increments, projected on all the data."""

import numpy as np
from jaxtyping import Float

from carmajax.core.validation import as_count
from carmajax.data.observations import Observations
from carmajax.likelihood.series import Series
from carmajax.models.base import Model, system_of
from carmajax.models.system import require_columns
from carmajax.simulation.recovery import smoothed_increments

# The share of an increment's variance below which its recovered law is noticeably blurred.
_ENOUGH = 0.95


def recover_increments(
    model: Model, data: Observations, series: Series, every: int
) -> tuple[
    Float[np.ndarray, "k ..."], Float[np.ndarray, " k+1"], Float[np.ndarray, " m"], list[str]
]:
    """Sums of `every` increments, their times, the share of variance explained, and warnings."""
    system, driver = system_of(model), model._space()._driver()
    if driver is None:
        raise TypeError("model is discrete and has no Lévy driver; use the residuals of its fit")
    loading, cov = driver
    require_columns(system, data.values.shape[1])
    every = as_count(every, "every")
    count = (len(data.values) - 1) // every
    times = data.times[: count * every + 1 : every]
    if times[-1] == times[0]:
        raise ValueError(
            f"y has {len(data.values)} row(s), too few for an increment of {every} steps"
        )

    rows = (series.values, series.seen, np.broadcast_to(series.noise, series.values.shape))
    closes = np.arange(len(series.values)) % every == 0
    smoothed = smoothed_increments(system, loading @ cov, rows, series.steps, closes)
    values, variances = (
        np.asarray(x)[1 : count * every + 1].reshape(count, every, -1).sum(axis=1) for x in smoothed
    )
    if not np.isfinite(values).all():
        raise ValueError("model gives these data no density: it has too little noise; give yerr")
    total = (times[-1] - times[0]) * np.diagonal(cov)
    explained = np.divide(variances.sum(axis=0), total, out=np.ones(len(total)), where=total > 0)
    warnings = []
    if explained.min() < _ENOUGH:
        warnings.append(
            f"the sampling is too coarse or noisy: the data determine only {explained.min():.0%} "
            "of the increments' variance, so their recovered law is too narrow and too close to "
            "normal; sample more finely, or sum more steps with every="
        )
    return values[:, 0] if len(total) == 1 else values, times, explained, warnings
