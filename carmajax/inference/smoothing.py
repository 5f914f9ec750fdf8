"""The process at any times, given the data."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.compiled import compiled
from carmajax.core.types import Array
from carmajax.likelihood.series import Series, make_series
from carmajax.likelihood.smoother import smooth
from carmajax.models.system import System, require_whole_steps
from carmajax.models.times import steps_between
from carmajax.simulation.gaussian import gaussian_path

_smooth = compiled(smooth)


@compiled
def smoothing_error(system: System, series: Series, key: PRNGKeyArray, path: Array) -> Array:
    """A draw of the process less its smoothed value, which does not depend on the data."""
    path_key, noise_key = jax.random.split(jax.random.fold_in(key, path))
    truth = gaussian_path(system, series.steps, len(series.values), path_key)
    observed = truth + jnp.sqrt(series.noise) * jax.random.normal(noise_key, truth.shape)
    return truth - smooth(system, series.replace(values=observed * series.seen))[0]


class Smoother:
    """The query times join the data as rows in which nothing is seen."""

    def __init__(
        self,
        system: System,
        times: Float[np.ndarray, " n"],
        values: Float[np.ndarray, "n d"],
        variances: Float[np.ndarray, "*rows d"],
        queries: Float[np.ndarray, " m"],
        design: Float[np.ndarray, "n+m k"] | None = None,
    ) -> None:
        if not len(queries):
            raise ValueError("t is empty; give at least one time")
        require_whole_steps(system, queries - times[0], "t")
        if system.initial is not None and queries.min() < times[0]:
            raise ValueError("t is before the first row, where a non-stationary model starts")
        merged = np.concatenate([times, queries])
        order = np.argsort(merged, kind="stable")
        unseen = np.full((len(queries), values.shape[1]), np.nan)
        rows = (
            np.vstack([np.broadcast_to(x, values.shape), unseen])[order]
            for x in (values, variances)
        )
        self._system, self.rows = system, np.argsort(order)[len(values) :]
        self.series = make_series(
            next(rows),
            steps_between(merged[order]),
            next(rows),
            None if design is None else design[order],
        )

    def moments(self) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, "m d d"]]:
        """The conditional mean and covariance at each query."""
        mean, cov = _smooth(self._system, self.series)
        return np.asarray(mean)[self.rows], np.asarray(cov)[self.rows]

    def errors(self, paths: int, key: PRNGKeyArray) -> Float[np.ndarray, "paths m d"]:
        """Joint draws of the process less its conditional mean."""
        draws = (smoothing_error(self._system, self.series, key, i) for i in range(paths))
        return np.stack([np.asarray(x)[self.rows] for x in draws])
