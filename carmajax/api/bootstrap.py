"""The bootstrap of a CAR process."""

import dataclasses
import itertools
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import is_traced
from carmajax.core.types import Array, ArrayLike, Key
from carmajax.core.validation import as_choice, as_count, as_key, as_lags, as_step, require_x64
from carmajax.data.clock import even_step
from carmajax.data.inputs import as_values
from carmajax.inference import bootstrap
from carmajax.results.bootstrap import Bootstrap, collect

_READY = ("autocovariance", "autocorrelation")


def _blocks(
    y: ArrayLike, h: float | None, dt: float | None, order: int | None
) -> Float[np.ndarray, "n p"]:
    """Each main observation, after the p - 1 that precede it."""
    values, vector = as_values(y)
    even_step(y, len(values), None, "the CAR bootstrap", "sort them, or pass y.to_numpy()")
    if np.isnan(values).any():
        row = np.argwhere(np.isnan(values))[0, 0]
        raise ValueError(f"y has a missing value in row {row}; use the bootstrap method of a fit")
    size = values.shape[1] if order is None else as_count(order, "order")
    fine = vector and (dt is not None or size > 1)
    if h is None and (fine or size > 1):
        raise ValueError("give h, the time between neighbouring values of y")
    h, dt = (None if x is None else float(as_step(x, name)) for x, name in ((h, "h"), (dt, "dt")))
    if fine:
        if dt is None or order is None or h is None:
            raise ValueError("one finely sampled series needs both order=p and the coarse step dt")
        every = round(dt / h)
        if abs(dt / h - every) > 1e-6 * every or every < size:
            raise ValueError(
                f"dt / h must be a whole number, at least {size} for this order; got {dt / h:g}"
            )
        values = values[
            np.add.outer(np.arange(size - 1, len(values), every), np.arange(1 - size, 1)), 0
        ]
    elif size != values.shape[1]:
        raise ValueError(f"order is {size}, but y has {values.shape[1]} value(s) in each row")
    elif dt is not None and h is not None and size > 1 and (size - 1) * h >= dt:
        raise ValueError(f"{size} values h={h:g} apart do not fit into a step of dt={dt:g}")
    if len(values) < 5 * (size + 1):
        raise ValueError(
            f"too few observations: y gives {len(values)} row(s) of {size}, and a CAR({size}) "
            f"bootstrap needs {5 * (size + 1)}; a table must have one row for each time"
        )
    return np.asarray(values)


def bootstrap_car(
    y: ArrayLike,
    statistic: str | Callable[[Array], ArrayLike],
    *,
    h: float | None = None,
    key: Key,
    replications: int = 999,
    lags: ArrayLike | None = None,
    dt: float | None = None,
    order: int | None = None,
    centre: str | None = None,
) -> Bootstrap:
    """Bootstrap a statistic of a sampled CAR(p) process, whatever its Lévy driver.

    Difference quotients of p values, h apart, estimate the state X: the series and its first
    p - 1 derivatives. X(t + dt) = F X(t) + Z has independent Z, so resampling the residual vectors
    of a Yule-Walker fit reproduces the higher moments too (Brockwell, Kreiss and Niebuhr 2014).

    Args:
        y: (n, p), each row's p values, oldest first; the last column is the series itself. Or (n,)
            for a CAR(1). Or one series with step `h`, if `dt` and `order` are given.
        statistic: "autocovariance", "autocorrelation", or a function from an (n,) series to a
            number or an array. One written with `jax.numpy` is applied to all replicates at once.
        h: the time between the values in a row. A CAR(1) needs none.
        key: a JAX key or an integer. Replicate i depends only on the key and i.
        replications: the number of bootstrap series.
        lags: for a named statistic, an integer or a list, counted in rows; by default 1.
        dt: the coarse step, a multiple of `h`, at which to read a finely sampled series.
        order: p, for such a series.
        centre: the statistic's true value for the bootstrap process. "model", the default for a
            named statistic, is exact for it; for a function it is the value on one long path, and
            suits a statistic that settles as n grows. "mean", the default for a function, is the
            mean of the replicates: it suits any statistic, but corrects no bias.

    >>> fine = cj.simulate(cj.CARMA([1.0525, 1.5], [1.0]), 5000, dt=0.1, key=0)
    >>> found = cj.bootstrap_car(fine, "autocorrelation", h=0.1, dt=1.0, order=2, key=1)
    >>> lower, upper = found.conf_int(0.99)
    >>> found.replicates.shape, bool(lower < 0.5162 < upper)
    ((999,), True)
    """
    require_x64()
    if is_traced(y, h, dt, key):
        raise TypeError("bootstrap_car needs concrete arguments; it cannot run under jit or vmap")
    blocks = _blocks(y, h, dt, order)
    count = as_count(replications, "replications", 2)
    key = as_key(key)
    centre = None if centre is None else as_choice(centre, "centre", ("model", "mean"))
    fitted, rows, names = bootstrap.yule_walker(blocks), len(blocks), None
    if callable(statistic):
        if lags is not None:
            raise ValueError("lags belongs to a named statistic; a function chooses its own")
        apply: Callable[[np.ndarray], np.ndarray] = partial(bootstrap.of_each, statistic)
        long_key = key if centre == "model" else None
        estimate, truth = bootstrap.own_statistic(fitted, statistic, blocks[:, -1], long_key)
    else:
        counts = as_lags(1 if lags is None else lags)
        apply, truth = bootstrap.named_statistic(
            fitted, as_choice(statistic, "statistic", _READY), counts
        )
        estimate = np.asarray(apply(blocks[None, :, -1])[0])
        truth = None if centre == "mean" else truth
        names = [f"{statistic}[{lag}]" for lag in counts.ravel()]
    replicates = np.concatenate(
        [apply(x) for x in bootstrap.resample(fitted, key, range(count), rows)]
    )
    result = collect(estimate, replicates, truth, names, bootstrap.car_warnings(fitted))

    def studentised(tail: float) -> np.ndarray:
        if rows < 10 * (1 if callable(statistic) else 1 + counts.max()):
            raise ValueError(f"{rows} rows are too few to studentise this statistic")
        paths = itertools.chain(
            [blocks[None, :, -1]], bootstrap.resample(fitted, key, range(count), rows)
        )
        spreads = np.concatenate([bootstrap.stretch_spreads(apply, x) for x in paths])
        # A statistic that cannot vary, such as the correlation at lag zero, has no error.
        ratios = (replicates - result.centre).reshape(count, -1) / (spreads[1:] + 1e-300)
        if not np.isfinite(spreads[0]).all():
            raise ValueError(
                "to be studentised, statistic must be finite on nine tenths of the series"
            )
        ends = bootstrap.tail_quantiles(ratios[np.isfinite(ratios).all(axis=1)], tail)
        return estimate.reshape(-1, 1) - spreads[0][:, None] * ends[:, ::-1]

    return dataclasses.replace(result, _kinds={"studentised": studentised})
