"""Which values are outliers, by a Kalman filter that skips them."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend
from carmajax.core.compiled import compiled
from carmajax.core.types import Array, Count
from carmajax.core.validation import as_finite
from carmajax.estimators.layout import Layout
from carmajax.estimators.outcome import Flagging, Outcome
from carmajax.estimators.status import Status, flagged
from carmajax.inference.terms.kurtosis import is_heavy_tailed
from carmajax.likelihood.general.builder import build
from carmajax.likelihood.general.filter import run_filter
from carmajax.likelihood.series import Innovations, Series
from carmajax.models.system import System

# No innovation within this many standard deviations is flagged, unless the user says so.
LEAST = 3.0
# Robust fits begin to break down above this share of outliers, and an autoregression also when
# less than this share of its windows is free of them.
_CROWDED, _CLEAN_WINDOWS = 0.2, 0.35
# Standard errors by which the kurtosis within 4 deviations must exceed a normal law's.
_SHOULDERS = 4.0


class Screening(NamedTuple):
    flags: Bool[Array, "n d"]
    white: Float[Array, "n d"]  # standardised innovations, flagged ones included; zero if not seen
    loglik: Float[Array, ""]  # the exact Gaussian one of the values that are not flagged


def skipping_filter(system: System, series: Series, threshold: Array) -> Screening:
    """The Kalman filter in which an innovation beyond `threshold` deviations counts as missing."""
    tape = run_filter(build(system, series).model, threshold)[1]
    errors, variances = tape.errors[..., 0], tape.variances
    far = series.seen & (errors**2 > threshold**2 * variances)
    kept = series.seen & ~far
    white = jnp.where(series.seen, errors / jnp.sqrt(variances), 0.0)
    return Screening(far, white, Innovations.of(errors, variances, kept).loglik(kept))


def as_threshold(threshold: object) -> Float[np.ndarray, ""] | None:
    if threshold is None:
        return None
    if not (value := float(as_finite(threshold, "threshold", ()))) >= 2:
        raise ValueError(f"threshold counts standard deviations, and must be 2 or more: {value:g}")
    return np.asarray(value)


def adaptive_threshold(white: Float[Array, " m"], count: Count) -> Float[Array, ""]:
    """The cut, from 3 on, that removes only the excess over a normal tail (Gervini and Yohai 2002).

    A fixed cut also removes the tail of clean data, which biases the scale however long they are.
    An excess within two standard deviations of the normal count is put down to chance. `white`
    holds `count` innovations, and zeros.
    """
    surely = jnp.maximum(-special.ndtri(0.005 / jnp.asarray(count)), LEAST)
    sizes = jnp.sort(jnp.maximum(jnp.abs(white), LEAST), stable=False)[::-1]
    expected = count * special.erfc(sizes / 2**0.5)
    excess = jnp.arange(1, len(sizes) + 1) - expected - 2 * jnp.sqrt(expected)
    removed = jnp.round(jnp.max(excess, where=sizes > LEAST, initial=0.0)).astype(int)
    edges = jnp.pad(sizes, 1, constant_values=(np.inf, LEAST))
    return jnp.minimum((edges[removed] + edges[removed + 1]) / 2, surely)


@compiled
def screen(system: System, series: Series, threshold: Array | None) -> Screening:
    """`skipping_filter`. Without a threshold it runs at the least, and then at the adaptive one."""
    if threshold is not None:
        return skipping_filter(system, series, threshold)

    def again(state: tuple) -> tuple:
        turn, last = state
        cut = lax.cond(
            turn > 0,
            lambda: adaptive_threshold(last.white.ravel(), series.seen.sum()),
            lambda: LEAST,
        )
        return turn + 1, skipping_filter(system, series, cut)

    blank = Screening(jnp.ones_like(series.seen), jnp.zeros_like(series.values), jnp.zeros(()))
    return lax.while_loop(lambda x: (x[0] < 2) & x[1].flags.any(), again, (jnp.array(0), blank))[1]


@compiled
def screen_at(layout: Layout, z: Array, series: Series, threshold: Array | None) -> Screening:
    return screen(layout.system(z), layout.adjusted(z, series), threshold)


def flagging(
    screening: Screening, seen: Bool[Array, "n d"], rows: Count, lags: int = 0
) -> Flagging:
    """With `lags`, for an autoregression, which has more to lose from each outlier."""
    xp, flags = backend(screening, seen), screening.flags
    share = (flags.sum(axis=0) / seen.sum(axis=0)).max()
    crowded = share > _CROWDED
    if lags:
        counts = xp.pad(flags.any(axis=1).cumsum(), (1, 0))
        spoilt = (counts[lags + 1 :] > counts[: -lags - 1]) & (xp.arange(lags, len(flags)) < rows)
        crowded |= spoilt.sum() > (1 - _CLEAN_WINDOWS) * (rows - lags)
    # A normal law has 0.26% of its mass between 3 and 4 deviations.
    borderline, expected = xp.sum(xp.abs(xp.abs(screening.white) - 3.5) < 0.5), 0.00264 * seen.sum()
    overlap = borderline > 3 * expected + 4 * xp.sqrt(expected) + 1
    # Jumps of all sizes fill the shoulders too, whereas outliers leave a normal law behind.
    overlap |= is_heavy_tailed(screening.white * (xp.abs(screening.white) < 4), _SHOULDERS)
    return Flagging(*map(xp.asarray, (share, crowded, borderline, expected, overlap)))


def with_flags(outcome: Outcome, screening: Screening, tally: Flagging) -> Outcome:
    """Of a fit that leaves outliers out, and so needs no hint that there are some."""
    status = outcome.status & ~int(Status.OUTLIERS) | flagged(flags=tally.crowded | tally.overlap)
    evidence = outcome.evidence._replace(flagging=tally)
    return outcome._replace(
        status=backend(status).asarray(status), evidence=evidence, flags=screening.flags
    )
