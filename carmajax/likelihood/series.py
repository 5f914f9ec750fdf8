"""Data as the compiled filters take them, and what the filters give back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.arrays import backend
from carmajax.core.sizes import padded_length
from carmajax.core.types import Array
from carmajax.linalg.tables import ALL_LEVELS
from carmajax.models.events.schedule import Schedule

INITIAL = ("stationary", "conditional", "free")


@dataclasses.dataclass(frozen=True)
class Plan:
    """Which of several equivalent recursions to compile."""

    # Complete rows on a regular grid with constant noise: use the steady-state filter.
    steady: bool = False
    # The noise is large enough to hide the rounding in P - F P F', so Q need not be formed.
    noisy: bool = False
    # Digits of the tables that give irregular transitions.
    levels: int = ALL_LEVELS
    # A filter with its own adjoint may stop before the padding. Only first derivatives then exist.
    trimmed: bool = False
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

    def replace(self, **changes: Any) -> "Series":
        return dataclasses.replace(self, **changes)

    def adjusted(self, slopes: Float[Array, "k d"], jitter: Float[Array, " d"] | None) -> "Series":
        """The values less the regression, and with the variances `jitter` added to their noise."""
        values, noise = self.values, self.noise
        if self.regressors is not None:
            values = values - self.regressors @ slopes
        if jitter is not None:
            noise = noise + jnp.broadcast_to(jitter, noise.shape)
        return self.replace(values=values, noise=noise)

    def planned(self, **changes: Any) -> "Series":
        return self.replace(plan=dataclasses.replace(self.plan, **changes))


class Innovations(NamedTuple):
    """Errors in predicting each entry from earlier rows and the earlier entries of its row."""

    errors: Float[Array, "n d"]  # zero where not seen
    variances: Float[Array, "n d"]  # one where not seen
    # Σ (log v + e² / v), and whatever the steady-state filter must add to make that exact.
    deviance: Float[Array, ""]
    counted: Bool[Array, "n d"] | None = None  # of the seen entries, if a start takes up some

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
) -> Series:
    """Pad rows that are in time order, with NaN for missing values, into a `Series`."""
    schedule, members = exposure or (None, None)
    rows = len(values)
    extra = padded_length(rows) - rows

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
