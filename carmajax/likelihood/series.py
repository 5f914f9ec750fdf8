"""Data as the compiled filters take them, and what the filters give back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.arrays import backend, is_tracing, to_host
from carmajax.core.sizes import padded_length
from carmajax.core.types import Array
from carmajax.linalg.tables import ALL_LEVELS
from carmajax.models.events.feed import Feed
from carmajax.models.events.schedule import Schedule
from carmajax.models.system import System

INITIAL = ("stationary", "conditional", "free")
EARLY = 8


@dataclasses.dataclass(frozen=True)
class Plan:
    """Which of several equivalent recursions to compile."""

    # Complete rows on a regular grid with constant noise: use the steady-state filter.
    steady: bool = False
    # The noise is large enough to hide the rounding in P - F P F', so Q need not be formed.
    noisy: bool = False
    # Digits of the tables that give irregular transitions.
    levels: int = ALL_LEVELS
    # The filters stop before the padding. A gradient can then be differentiated only in forward
    # mode, and none is taken in the times.
    trimmed: bool = False
    # For one long stationary path on an accelerator: the general filter, parallel in time.
    parallel: bool = False
    # Each series has a value among the first `EARLY` rows, which so determine any diffuse levels.
    early: bool = False
    # These two change the likelihood: one of `INITIAL`, and the limiting gain from the first row.
    initial: str = "stationary"
    limiting: bool = False


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Series:
    """Rows in time order, followed by unseen rows that pad them to a standard length."""

    values: Float[Array, "n d"]  # zero where not seen
    seen: Bool[Array, "n d"]
    steps: Float[Array, "*n"]  # one regular step, or the time since the previous row
    noise: Float[Array, "*n d"]  # observation variances, for each column or each entry
    rows: Int[Array, ""]  # the number of rows before the padding
    regressors: Float[Array, "n k"] | None = None
    plan: Plan = dataclasses.field(default=Plan(), metadata={"static": True})
    schedule: Schedule | None = None  # for windows and panels; it takes the place of `steps`
    members: Int[Array, " n"] | None = None  # of each row, in a panel
    # Of each entry's term in what the filters `evaluate`. The innovations do not depend on them.
    term_weights: Float[Array, "n d"] | None = None
    feed: Feed | None = None  # the inputs
    classes: Int[Array, "n d"] | None = None  # of the entries' noise

    def replace(self, **changes: Any) -> "Series":
        return dataclasses.replace(self, **changes)

    def adjusted(self, slopes: Float[Array, "k d"], jitter: Float[Array, " d"] | None) -> "Series":
        """The values less the regression, and with the variances `jitter` added to their noise."""
        values, noise = self.values, self.noise
        if self.regressors is not None:
            values = values - self.regressors @ slopes
        if jitter is not None:
            noise = noise + backend(jitter).broadcast_to(jitter, noise.shape)
        return self.replace(values=values, noise=noise)

    def weighted(self, mean: Float[Array, " d"]) -> tuple[Array, Array, Array]:
        """Return the values less the mean, the noise variances and the weights, each (n, d).

        An entry that was not seen has the weight zero, and the noise variance one.
        """
        noise = jnp.where(self.seen, jnp.broadcast_to(self.noise, self.seen.shape), 1.0)
        return self.values - mean[None, :], noise, self.seen.astype(float)

    def head(self, length: int) -> "Series":
        """Return the first rows. A schedule is left as it is, so it must name no later one."""
        names = ("values", "seen", "regressors", "members", "term_weights", "classes")
        rows = {name: getattr(self, name) for name in names}
        rows |= {"steps": self.steps} if self.steps.ndim else {}
        rows |= {"noise": self.noise} if self.noise.ndim == 2 else {}
        rows = {name: x[:length] for name, x in rows.items() if x is not None}
        return self.replace(**rows, feed=self.feed and self.feed.taken(slice(length)))

    def fed(self, feed: Feed | None, classes: Int[Array, "rows d"] | None = None) -> "Series":
        """Return the series with the inputs and the classes of its rows, if there are any."""
        if classes is not None:
            classes = np.pad(classes, ((0, len(self.seen) - len(classes)), (0, 0)))
        extra = 0 if feed is None else len(self.seen) - len(feed.ends)
        return self.replace(feed=feed and feed.taken(slice(None), extra), classes=classes)

    def tight(self) -> "Series":
        """Return the rows with the least padding, and in NumPy unless they are traced."""
        if is_tracing():
            return self
        return to_host(self).head(padded_length(int(self.rows)))

    def planned(self, **changes: Any) -> "Series":
        return self.replace(plan=dataclasses.replace(self.plan, **changes))


class Innovations(NamedTuple):
    """Errors in predicting each entry from earlier rows and the earlier entries of its row."""

    errors: Float[Array, "n d"]  # zero where not seen
    variances: Float[Array, "n d"]  # one where not seen
    # Σ (log v + e² / v), and whatever the steady-state filter must add to make that exact.
    deviance: Float[Array, ""]
    counted: Bool[Array, "n d"] | None = None  # of the seen entries, if a start takes up some

    @classmethod
    def of(cls, errors: Array, variances: Array, counted: Bool[Array, "n d"]) -> "Innovations":
        """Return a filter's output, with neutral values for the entries that do not count."""
        errors = jnp.where(counted, errors, 0.0)
        variances = jnp.where(counted, variances, 1.0)
        return cls(errors, variances, jnp.sum(jnp.log(variances) + errors**2 / variances))

    def loglik(self, seen: Bool[Array, "n d"]) -> Float[Array, ""]:
        """The Gaussian log-likelihood, or -inf if the model was not valid."""
        total = -0.5 * (self.deviance + jnp.sum(seen) * np.log(2 * np.pi))
        return jnp.where(jnp.isfinite(total), total, -jnp.inf)


class Exposure(NamedTuple):
    """How rows stand to the process, where they are not simply its values one after another."""

    schedule: Schedule
    members: Int[Array, " rows"] | None = None


def make_series(
    values: Array,
    steps: Array,
    noise: Array,
    regressors: Array | None = None,
    exposure: Exposure | None = None,
    initial: str = "stationary",
    length: int | None = None,
) -> Series:
    """Return rows that are in time order, with NaN for missing values, padded to `length`."""
    schedule, members = exposure or (None, None)
    rows = len(values)
    extra = (length or padded_length(rows)) - rows

    def pad(array: Array) -> Array:
        xp = backend(array)
        return xp.concatenate([array, xp.zeros((extra, *array.shape[1:]), array.dtype)])

    xp = backend(values)
    seen = ~xp.isnan(values)
    if noise.ndim == 2:
        noise = pad(backend(seen, noise).where(seen, noise, 0.0))
    return Series(
        pad(xp.where(seen, values, 0.0)),
        pad(seen),
        pad(steps) if steps.ndim else steps,
        noise,
        np.asarray(rows),  # type: ignore[arg-type]
        None if regressors is None else pad(regressors),
        Plan(initial=initial),
        schedule,
        None if members is None else pad(members),
    )


def require_suited(system: System, placed: bool, grouped: bool, initial: str) -> None:
    """For data that have windows or members if `placed`."""
    if placed and not system.continuous:
        raise ValueError("window and group need a model in continuous time")
    if system.delays is not None and (grouped or initial != "stationary"):
        raise ValueError(f"lags cannot be combined with {'group' if grouped else 'initial'}")
    if system.delays is not None and system.noise is not None:
        raise ValueError('lags cannot be combined with jitter="full"; use jitter=True')
    if system.conditioned and (initial != "stationary" or system.between is not None):
        raise ValueError(
            "cointegration takes neither initial nor random_mean: its likelihood is always that "
            "given the first row"
        )
    if system.unit_roots and initial != "stationary":
        raise ValueError(
            f"initial={initial!r} is for a stationary model; a unit root has a diffuse start"
        )
    if system.unit_roots and system.between is not None:
        raise ValueError("random_mean is not identified beside a unit root, which frees each level")
    if system.unit_roots > 1 and grouped:
        raise ValueError("group takes a model with at most one unit root")


def require_points(system: System, schedule: Schedule | None) -> None:
    """The filter shares the errors of a row only between entries that follow each other."""
    if system.noise is not None and schedule is not None and schedule.owners:
        raise ValueError('jitter="full" is for points, and takes no window; use jitter=True')
