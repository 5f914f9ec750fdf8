"""Data as a compiled fit takes them: in the user's units and in time order, with padding."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from carmajax.core.arrays import backend, is_traced, when
from carmajax.core.compiled import static
from carmajax.core.lanes.loops import taken
from carmajax.core.sizes import SHORT, padded_length, tight_length
from carmajax.core.types import Array
from carmajax.data.observations import Observations
from carmajax.likelihood.series import Exposure, Series, make_series
from carmajax.models.times import steps_between

# Table digits where the gaps are not known in advance. They cover a longest gap of 10^8 decays.
LEVELS = 4


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rows:
    """The counterpart of `Observations` whose values may be traced."""

    values: Float[Array, "n d"]  # NaN where missing, and in the padding
    given_times: Float[Array, " n"] | None  # the padding repeats the last
    step: Float[Array, ""] | None
    errors: Float[Array, "*n d"]
    count: Int[Array, ""]  # of the rows before the padding
    regressors: Float[Array, "n k"] | None = None
    regressor_labels: tuple[str, ...] = static(default=())
    gapless: bool = static(default=False)  # whether it is known that no value is missing
    noisy: bool = static(default=False)  # whether the values are expected to have error bars
    exposure: Exposure | None = None  # with it, `given_times` are `Observations.axis`

    @property
    def seen(self) -> Bool[Array, "n d"]:
        return ~jnp.isnan(self.values)

    @property
    def times(self) -> Float[Array, " n"]:
        if self.given_times is not None:
            return self.given_times
        return self.step * jnp.minimum(jnp.arange(len(self.values)), self.count - 1)  # type: ignore[operator]

    def with_values(self, y: Float[Array, "m ..."]) -> "Rows":
        values = _padded(y.reshape(len(y), -1), len(self.values), constant_values=np.nan)
        return dataclasses.replace(self, values=values)

    def series(self, initial: str = "stationary") -> Series:
        """The data for a filter, in the user's units."""
        steps = steps_between(self.times) if self.step is None else self.step
        placing = (self.exposure, initial, len(self.values))
        series = make_series(self.values, steps, self.errors**2, None, *placing)
        series = series.replace(rows=self.count)
        complete = self.gapless and self.step is not None and self.errors.ndim == 1
        return series.planned(steady=complete and len(self.values) > SHORT)

    def design(self, trend: int) -> Float[Array, "n k"]:
        columns = [(self.times - self.times[0])[:, None] ** (k + 1) for k in range(trend)]
        columns += [] if self.regressors is None else [self.regressors]
        return jnp.concatenate([np.zeros((len(self.values), 0)), *columns], axis=1)


def _padded(array: Array, length: int | None = None, **how: object) -> Array:
    extra = (length or padded_length(len(array))) - len(array)
    widths = [(0, extra)] + [(0, 0)] * (array.ndim - 1)
    return backend(array).pad(array, widths, **how)


def rows_of(data: Observations) -> Rows:
    exposure = data.exposure
    if exposure is not None and exposure.members is not None:
        exposure = exposure._replace(members=_padded(exposure.members))
    errors = np.where(data.seen, data.errors, 0.0) if data.errors.ndim == 2 else data.errors
    return Rows(
        _padded(data.values, constant_values=np.nan),
        _padded(data.axis, mode="edge") if data.step is None else None,
        None if data.step is None else np.asarray(data.step),
        _padded(errors) if errors.ndim == 2 else errors,
        np.asarray(len(data.values)),
        None if data.regressors is None else _padded(np.nan_to_num(data.regressors)),
        data.regressor_labels,
        bool(data.seen.all()),
        data.step is None and bool(np.all((errors > 0) | ~data.seen)),
        exposure,
    )


def arranged(
    values: Float[Array, "n d"], times: Array | None, step: Array | None, errors: Array, noisy: bool
) -> Rows:
    """Rows in any order. Those without a value are padding if they come last, or have no time."""
    index, present = jnp.arange(len(values)), ~jnp.isnan(values).all(axis=1)
    real = index <= jnp.max(jnp.where(present, index, 0))
    errors = jnp.where(jnp.isnan(values), 0.0, errors) if errors.ndim == 2 else errors
    length = None
    if times is not None:
        real &= present | ~jnp.isnan(times)
        keys = lax.stop_gradient(jnp.where(real, times, np.inf))
        columns = jnp.asarray(values), jnp.asarray(times), errors if errors.ndim == 2 else None
        in_order = jnp.all(keys[1:] >= keys[:-1])
        columns = when(~in_order, lambda: taken(columns, keys.argsort()), columns)
        values, times = columns[:2]
        errors = columns[2] if errors.ndim == 2 else errors
        last = jnp.max(jnp.where(index < real.sum(), times, -np.inf))
        length = tight_length(len(values))
        times = _padded(jnp.where(index < real.sum(), times, last), length, mode="edge")
    return Rows(
        _padded(values, length, constant_values=np.nan),
        times,
        None if step is None else backend(step).where(step > 0, step, np.nan),
        _padded(errors, length) if errors.ndim == 2 else errors,
        real.sum(),
        gapless=not is_traced(values) and not np.isnan(values).any(),
        noisy=noisy and times is not None,
    )
