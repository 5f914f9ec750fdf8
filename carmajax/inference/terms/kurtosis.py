"""The kurtosis that jumps give each innovation, and the weights that allow for it.

An innovation ∫ g dL + noise of variance v has the excess kurtosis κ r, for the driver's fourth
cumulant κ and r = ∫ g⁴ / v². Over a short gap h, r is near 1 / h. Its term of the likelihood is
then unreliable, and the best weight for it is 1 / (1 + κ r / 2).
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.arrays import backend, is_traced, sums_by
from carmajax.core.compiled import compiled
from carmajax.core.types import Array, Scalar, Truth
from carmajax.inference.scores import Residuals
from carmajax.likelihood.series import Series
from carmajax.linalg.flow import Flow, compose
from carmajax.linalg.small import congruence
from carmajax.models.system import System

# The kernel is integrated up to the longest gap, and up to so many halves of that.
_HALVINGS = 40
# The estimate of κ and its own weights are improved in turn so often.
_TURNS = 4
# Gaussian weights are unsafe if κ is so many standard errors above zero, and if they give a scale
# this many times the variance that the best weights give it.
_CERTAIN, _WASTEFUL = 3.0, 1.25
# A sample whose kurtosis is so many standard errors above three is not Gaussian.
_HEAVY = 2.33
# Data that tell as much of a scale as so many Gaussian values show their scores' spread well.
_PLENTY = 400


def is_heavy_tailed(white: Float[Array, "..."], errors: float = _HEAVY) -> Truth:
    """Whether standardised innovations have excess kurtosis. Zeros stand for none."""
    count, squares = backend(white).count_nonzero(white), white**2
    excess = count * (squares**2).sum() - 3 * squares.sum() ** 2
    return excess * count**0.5 > errors * 24**0.5 * squares.sum() ** 2


def _running_maximum(x: Array) -> Array:
    return lax.cummax(jnp.asarray(x)) if is_traced(x) else np.maximum.accumulate(x)


def own_gaps(series: Series) -> tuple[Float[Array, "n d"], Bool[Array, "n d"]]:
    """Return the time since each series' last value, and where there is such a value."""
    xp, (rows, columns) = backend(series), series.seen.shape
    if (events := series.schedule) is None:
        times, seen = xp.cumsum(xp.broadcast_to(series.steps, (rows,))), series.seen
    else:
        times = events.times
        seen = events.sees[:, None] & (events.columns[:, None] == np.arange(columns)[None])
    index = np.arange(len(times))
    start = 0 * index if events is None else _running_maximum(xp.where(events.first, index, 0))
    latest = _running_maximum(xp.where(seen, index[:, None], -1))
    previous = xp.concatenate([np.full((1, columns), -1), latest[:-1]])
    follows = seen & (previous >= start[:, None])
    gaps = xp.where(follows, times[:, None] - xp.asarray(times)[previous], 0.0)
    if events is not None:
        gaps, follows = (sums_by(events.rows, 1.0 * x, rows) for x in (gaps, follows))
    return gaps, (follows > 0) & series.seen


def _mean_gaps(gaps: Float[Array, "n d"], follows: Bool[Array, "n d"]) -> Float[Array, "1 d"]:
    return gaps.sum(axis=0, keepdims=True) / backend(follows).maximum(follows.sum(axis=0), 1)[None]


def pilot_weights(series: Series) -> Float[Array, "n d"]:
    """Return min(1, gap / mean gap), which needs no model. No jump falls in a gap of zero."""
    gaps, follows = own_gaps(series)
    xp, mean = backend(gaps), _mean_gaps(gaps, follows)
    return xp.where(gaps > 0, xp.minimum(gaps / xp.where(mean > 0, mean, 1.0), 1.0), 1.0)


def _kernel_integrals(system: System, gaps: Float[Array, "*m d"]) -> tuple[Array, Array]:
    """Return ∫ g² and ∫ g⁴ / (∫ g²)² over each gap, for each series' own kernel g."""
    lengths = lax.stop_gradient(gaps.max()) * 0.5 ** np.arange(_HALVINGS, -1.0, -1.0)
    shortest = Flow(system.dynamics * lengths[0], system.diffusion * lengths[0])

    def double(flow: Flow, _: None) -> tuple:
        return compose(flow, flow), congruence(system.observation, flow.noise).diagonal()

    squares: Array = lax.scan(double, shortest, length=len(lengths))[1]
    # The kernel is taken as constant from one length to the next.
    widths = jnp.diff(lengths, prepend=0.0)[:, None]
    fourths = jnp.cumsum(jnp.diff(squares, axis=0, prepend=0.0) ** 2 / widths, axis=0)
    squares = jnp.maximum(squares, 1e-100)
    tables = jnp.log(squares), jnp.log(jnp.maximum(fourths, 1e-290)) - 2 * jnp.log(squares)

    places = jnp.log2(jnp.maximum(gaps / lengths[0], 1.0))
    below = jnp.minimum(places.astype(int), _HALVINGS - 1)
    columns = np.broadcast_to(np.arange(gaps.shape[-1]), gaps.shape)
    ends = ((x[below, columns], x[below + 1, columns]) for x in tables)
    square, ratio = (jnp.exp(low + (places - below) * (high - low)) for low, high in ends)
    return square, ratio


def concentrations(
    system: System, series: Series, variances: Float[Array, "n d"]
) -> Float[Array, "n d"]:
    """Return r for innovations of these variances.

    What the last gap adds to a variance is worked out. The rest, less the noise, is taken to stem
    from a gap of at least the mean length. Rough weights cost efficiency, but cause no bias.
    """
    gaps, follows = own_gaps(series)
    mean = _mean_gaps(gaps, follows)
    gaps = jnp.where(follows, gaps, gaps.max())
    squares, ratios = _kernel_integrals(system, jnp.stack([gaps, jnp.maximum(gaps, mean)]))
    signal = jnp.maximum(1 - jnp.broadcast_to(series.noise, gaps.shape) / variances, 0.0)
    recent = jnp.minimum(squares[0] / variances, signal)
    r = recent**2 * ratios[0] + (signal - recent) ** 2 * ratios[1]
    return jnp.where(jnp.isfinite(r), r, 0.0)


class Weighting(NamedTuple):
    weights: Float[Array, "n d"]
    cumulant: Scalar  # κ, which has the unit of time
    excess: Float[Array, "n d"]  # each innovation's excess kurtosis, κ r
    is_needed: Truth  # whether errors under equal weights are unsafe


@compiled
def weighting(
    system: System,
    series: Series,
    white: Float[Array, "n d"],
    variances: Float[Array, "n d"],
    cumulant: Scalar | None = None,
) -> Weighting:
    """Return the best weights for these standardised innovations, estimating κ unless it is given.

    κ is the slope of their fourth powers on r. Those have a variance near 24 (1 + κ r / 2)³, so
    under jumps the long gaps decide it: the short ones seldom hold the jump that would show it.
    """
    counted = white != 0
    r = concentrations(system, series, variances) * counted

    def improved(_: int, last: tuple[Array, Array]) -> tuple[Array, Array]:
        trust = r / (1 + last[0] * r / 2) ** 3
        squares = white**2 * (trust.sum() / (jnp.sum(trust * white**2) + 1e-100))
        excess = jnp.maximum(jnp.sum(trust * (squares**2 - 3)), 0.0)
        error = jnp.sqrt(24 * jnp.sum(trust**2) + 1e-100)
        return excess / (jnp.sum(trust * r) + 1e-100), excess / error

    score = jnp.zeros(())
    if cumulant is None:
        first = 2 * _mean_gaps(*own_gaps(series)).max()  # about that of the pilot's weights
        cumulant, score = lax.fori_loop(0, _TURNS, improved, (jnp.asarray(first), score))
    weights = 1 / (1 + cumulant * r / 2)
    waste = jnp.sum(counted / weights) * jnp.sum(counted * weights) / counted.sum() ** 2
    # Only their ratios matter to the estimate. The search's margins suit an average of one.
    weights = jnp.where(counted, weights * counted.sum() / jnp.sum(counted * weights), 1.0)
    return Weighting(weights, cumulant, cumulant * r, (score > _CERTAIN) & (waste > _WASTEFUL))


def least_covariance(terms: Residuals, excess: Float[Array, "n d"]) -> Float[Array, "f f"]:
    """Return a floor for the covariance of the scores' sum, from the series with heavy tails.

    A few jumps decide the scores' own spread, but all terms decide κ, which gives that spread for
    independent innovations. They are only roughly so, and the floor sinks as the data grow.
    """
    xp, variances = backend(terms, excess), 1 + excess / 2
    is_heavy = xp.stack([is_heavy_tailed(x) for x in terms.white.T])
    inflated = terms._replace(spread=terms.spread * variances[None] ** 0.5)
    inflated = inflated.weighted(1.0 * xp.broadcast_to(is_heavy, excess.shape))
    worth = xp.sum((terms.white != 0) / variances)
    return inflated.information() * _PLENTY / xp.maximum(worth, _PLENTY)
