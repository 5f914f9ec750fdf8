"""The search for CARMA models with narrow peaks, from lines in the periodogram.

It climbs the orders a second time. The first climb is left as it was, for its broad optima lead to
others that a narrow one, which may be ahead by chance, does not.
"""

from collections.abc import Iterator

import numpy as np

from carmajax.core.tasks import Task
from carmajax.core.types import Order
from carmajax.models.carma.candidates import Starts
from carmajax.models.carma.coordinates import bounded_factors, unbounded_factors
from carmajax.models.roots import NARROW, quality
from carmajax.models.starts.search import RIVAL, SAME, Search, Solution
from carmajax.models.starts.summaries import conjugates

# Lines tried in the data, and in the residuals of each lower order.
_FIRST, _FURTHER = 8, 5
_MOST_MOVES = 8
# The decay rates tried for a line, times the span of the data.
_WIDTHS = np.array([0.3, 3.0, 30.0, 300.0])


def _widths(starts: Starts, omega: float) -> np.ndarray:
    return np.unique(np.minimum(np.append(_WIDTHS / starts.summaries.span, omega / 30), omega / 4))


def _alone(starts: Starts, omega: float) -> Iterator[np.ndarray]:
    """One line, with plain decays for any further poles."""
    rest = -starts.summaries.time_scales(starts.p - 2) + 0j
    for width in _widths(starts, omega):
        for corner in [0.5, 10.0][: 1 + (starts.q > 0)]:
            zeros = np.append(rest[: starts.q], -corner * omega)[: starts.q]
            poles = np.append(conjugates(omega, width / omega), rest)
            yield starts.at(poles, np.atleast_1d(np.poly(zeros).real), None)


def _added(
    starts: Starts, order: Order, z: np.ndarray, omega: float, variance: float
) -> Iterator[np.ndarray]:
    """A lower order's model with a line, whose width and new zeros give it this variance."""
    lower = starts.coordinates.at_order(*order)
    poles, numerator, spare = lower.poles(z), lower.numerator(z), starts.q - order[1]
    power = abs(np.polyval(numerator, 1j * omega) / np.prod(1j * omega - poles)) ** 2 + 1e-300
    natural = np.clip(power * omega**2 / (4 * variance), 0.01 / starts.summaries.span, omega / 2)
    for width in np.append(_widths(starts, omega), [natural] * (spare < 2)):
        factors = (
            [1.0],
            [np.sqrt(max(4 * width * variance / (power * omega**2) - 1, 0.01)) / omega, 1.0],
            [1.0, 2 * np.sqrt(variance * width / power + width**2), omega**2],
        )
        both = np.append(poles, conjugates(omega, width / omega))
        yield starts.at(both, np.convolve(numerator, factors[min(spare, 2)]), z)


def _narrow(starts: Starts, order: Order, z: np.ndarray) -> np.ndarray:
    poles = np.asarray(starts.coordinates.at_order(*order).poles(z))
    return poles.imag[(quality(poles) > NARROW) & (poles.imag > 0)]


def _harmonics(starts: Starts, order: Order, z: np.ndarray) -> Iterator[Iterator[np.ndarray]]:
    """The next overtone of a model's slowest narrow peak, and the tone of which that is one."""
    narrow = _narrow(starts, order, z)
    for omega in narrow.min(initial=np.inf) * np.array([len(narrow) + 1, 0.5]):
        if omega < starts.coordinates.rates.nyquist:
            yield _added(starts, order, z, omega, 0.1)


def _aliased(starts: Starts, z: np.ndarray) -> Iterator[np.ndarray]:
    """The model with an oscillation at another frequency that the times would show alike."""
    nyquist = starts.coordinates.rates.nyquist
    for i in range(0, starts.p - 1, 2):
        linear, square = bounded_factors(z[i : i + 2], nyquist)
        if square > linear**2 / 4:
            for alias in starts.summaries.aliases(np.sqrt(square - linear**2 / 4)):
                pair = unbounded_factors(np.array([linear, alias**2 + linear**2 / 4]), nyquist)
                yield np.concatenate([z[:i], pair, z[i + 2 :]])


def _primed(starts: Starts, z: np.ndarray) -> Solution:
    """With first steps that keep the frequency of each narrow peak within its width."""
    spreads, summaries = np.array(starts.search.local.scales(z)) ** 2, starts.summaries
    for i in range(0, starts.p - 1, 2):
        rate, square = np.exp(z[i]) / 2 + 1 / summaries.span, np.exp(z[i + 1])
        spreads[i + 1] = min(1.0, 4 * len(summaries.times) * rate / (summaries.span * square))
    return Solution(z, np.asarray(np.inf), np.diag(spreads), np.asarray(False), np.asarray(0))


def _among_aliases(starts: Starts, found: list[Solution]) -> Task[list[Solution]]:
    """From each leading optimum, move a peak to its aliases, until no new optimum leads."""
    local, tried = starts.search.local, list[Solution]()
    for _ in range(_MOST_MOVES):
        leaders = [x for x in found[:3] if local.gain(found, [x]) < 5]
        fresh = [x for x in leaders if all(abs(local.gain([x], [y])) > SAME for y in tried)]
        if not fresh:
            break
        tried.append(fresh[0])
        aliases = yield from local.screen(list(_aliased(starts, fresh[0].z)), 5)
        found = local.ranked(
            found + (yield from local.race([_primed(starts, z) for z in aliases], 3))
        )
    return found


def single_lines(starts: Starts) -> Task[list[np.ndarray]]:
    """Starts for a search that does not climb."""
    if not starts.search.has_lines or starts.p < 2:
        return []
    lines = yield from starts.search.lines(None, _FURTHER)
    return [z for line in lines for z in _alone(starts, line.omega)]


def tuned(search: Search, broad: dict[Order, list[Solution]]) -> Task[dict[Order, list[Solution]]]:
    """The `broad` optima of each order, joined by those that lines lead to."""
    found, residual = dict(broad), {}
    raw = yield from search.lines(None, _FIRST)
    for p, q in [order for order in broad if order[0] > 1]:
        starts = Starts(search, (p, q))
        local = starts.search.local
        groups = [_alone(starts, line.omega) for line in raw if p == 2]
        parents = {(p - 2, max(min(k, p - 3), 0)) for k in (q, q - 2)}
        for at in sorted(x for x in parents if found.get(x)):
            for rank, parent in enumerate(found[at][:3]):
                # A lower order cannot tell which alias of its own peak leaves room for another.
                if rank and not (
                    local.gain(found[at], [parent]) < RIVAL and len(_narrow(starts, at, parent.z))
                ):
                    continue
                if (at, rank) not in residual:
                    residual[at, rank] = yield from Starts(search, at).search.lines(
                        parent.z, _FURTHER
                    )
                groups += [_added(starts, at, parent.z, *line[:2]) for line in residual[at, rank]]
                groups += _harmonics(starts, at, parent.z)
        if p == 4:
            # A lone line fits a pulsating star so badly that its optimum may not be near one.
            single = Starts(search, (2, 0))
            for line in raw[:4]:
                groups += _harmonics(starts, (2, 0), next(_alone(single, line.omega)))
        candidates = []
        for group in groups:
            candidates += yield from local.screen(list(group), 1)
        nested = [(p - 1, q), (p, q - 1), (p - 1, q - 1)]
        gained = [at for at in nested if at in broad and local.gain(found[at], broad[at]) > SAME]
        for at in gained:
            candidates += starts.grown(at, found[at][0].z)
        own = yield from local.race([_primed(starts, z) for z in candidates], 6 if p != 3 else 4)
        own = local.ranked(broad[p, q] + own)
        own = yield from _among_aliases(starts, own)
        ahead = [at for at in gained if local.gain(found[at], own) > 0]
        embedded = [_primed(starts, starts.embedded(at, found[at][0].z)) for at in ahead]
        found[p, q] = local.ranked(own + (yield from local.race(embedded, len(embedded))))
    return found
