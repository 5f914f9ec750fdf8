"""Starts for CARMA models with narrow peaks, from lines in the periodogram.

They climb the orders a second time. The first climb is left as it was, for its broad optima lead to
others that a narrow one, which may be ahead by chance, does not.
"""

from collections.abc import Iterator
from functools import cache, partial

import numpy as np

from carmajax.core.types import Order
from carmajax.models.carma.candidates import Starts
from carmajax.models.carma.coordinates import bounded_factors, unbounded_factors
from carmajax.models.lines import Line
from carmajax.models.roots import NARROW, quality
from carmajax.models.starts.proposals import RIVAL, SAME, Nested, Proposal, from_nested
from carmajax.models.starts.summaries import conjugates

# Lines tried in the data, and in the residuals of each lower order.
_FIRST, _FURTHER = 8, 5
# Peaks are moved to their aliases from so many optima, each at most so far behind the best.
_MOST_MOVES, _LEADING = 8, 5.0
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


def _caution(starts: Starts, z: np.ndarray) -> np.ndarray:
    """Return the factors with which a first step keeps each narrow peak within its width."""
    factors = np.ones(starts.coordinates.size)
    for i in range(0, starts.p - 1, 2):
        factors[i + 1] = starts.summaries.caution(*np.exp(z[i : i + 2]))
    return factors


def _among_aliases(starts: Starts) -> Iterator[Proposal]:
    """Propose each leading optimum with a peak moved to its aliases, until no new one leads."""
    site, tried = starts.site, list[float]()
    for _ in range(_MOST_MOVES):
        leaders = [x for x in site.optima[:3] if site.best - x.loglik < _LEADING]
        fresh = [x for x in leaders if all(abs(x.loglik - y) > SAME for y in tried)]
        if not fresh:
            return
        tried.append(fresh[0].loglik)
        aliases = list(_aliased(starts, fresh[0].z))
        yield Proposal(site, (), 3, [aliases], 5, partial(_caution, starts))


def single_lines(starts: Starts) -> list[np.ndarray]:
    """Return starts for a search that does not climb."""
    if not starts.site.has_lines or starts.p < 2:
        return []
    return [z for line in starts.site.lines(None, _FURTHER) for z in _alone(starts, line.omega)]


def tuned(orders: dict[Order, Nested]) -> Iterator[Proposal]:
    """Propose for each order the starts that lines lead to, in the data or in residuals."""
    broad = {order: x.site.best for order, x in orders.items()}
    raw = orders[1, 0].site.lines(None, _FIRST)

    @cache
    def residual_lines(order: Order, rank: int) -> list[Line]:
        return orders[order].site.lines(orders[order].site.optima[rank].z, _FURTHER)

    for p, q in [order for order in orders if order[0] > 1]:
        starts = Starts(orders[p, q].site)
        groups = [_alone(starts, line.omega) for line in raw if p == 2]
        for at in sorted({(p - 2, max(min(k, p - 3), 0)) for k in (q, q - 2)} & set(orders)):
            for rank, (z, loglik) in enumerate(orders[at].site.optima[:3]):
                # A lower order cannot tell which alias of its own peak leaves room for another.
                is_rival = orders[at].site.best - loglik < RIVAL and len(_narrow(starts, at, z))
                if rank == 0 or is_rival:
                    groups += [_added(starts, at, z, *x[:2]) for x in residual_lines(at, rank)]
                    groups += _harmonics(starts, at, z)
        if p == 4:
            # A lone line fits a pulsating star so badly that its optimum may not be near one.
            single = Starts.at_order(starts.site, (2, 0))
            for line in raw[:4]:
                groups += _harmonics(starts, (2, 0), next(_alone(single, line.omega)))
        gained = [
            x for x in orders[p, q].lower if x in orders and orders[x].site.best > broad[x] + SAME
        ]
        grown = [z for at in gained for z in starts.grown(at, orders[at].site.optima[0].z)]
        caution = partial(_caution, starts)
        yield Proposal(starts.site, grown, 4 if p == 3 else 6, list(map(list, groups)), 1, caution)
        yield from _among_aliases(starts)
        yield from_nested((p, q), orders)._replace(caution=caution)
