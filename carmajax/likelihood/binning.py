"""Short summaries of a long periodogram, on which an evaluation costs the same whatever n is."""

import heapq
from functools import cache

import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, is_tracing, namespace
from carmajax.core.types import Array, Count
from carmajax.likelihood.whittle import Ordinates

# Summaries are padded to this length, so that series of all lengths share compiled code.
NODES = 512
_DEGREE = 8
_BINS = 112  # enough for `octave_bins` up to 4096 rows
# The finest cells in which `averaged` looks for peaks.
_CELLS = 2**14
# A panel this many times as wide as its distance from a pole or zero keeps about five digits of
# each term; the errors then largely cancel in the sum.
_WIDEST = 1.5


def padded(omega: Array, share: Array, power: Array, *, length: int | None = None) -> Ordinates:
    extra = (length or max(NODES, 1 << (len(omega) - 1).bit_length())) - len(omega)
    power = np.concatenate([power, np.zeros((*power.shape[:2], extra))], axis=-1)
    return Ordinates(np.append(omega, np.ones(extra)), np.append(share, np.zeros(extra)), power)


def _informative_edges(grid: Ordinates, columns: int, count: int) -> np.ndarray:
    """The `count` halvings of the grid that most raise the likelihood of a stepwise spectrum."""
    width = 1 << max((len(grid.omega) // _CELLS).bit_length(), 1)
    starts = np.arange(0, len(grid.omega), width)
    guides = range(columns)
    sums = np.stack([np.add.reduceat(grid.power[j, j].real, starts) for j in guides]) + 1e-300
    sums = np.pad(sums, ((0, 0), (0, (1 << (len(starts) - 1).bit_length()) - len(starts))), "edge")
    edges, merits, merit = [], [], np.zeros(sums.shape[1])
    while sums.shape[1] > 1:
        low, high = sums[:, ::2], sums[:, 1::2]
        sums = low + high
        gain = -width * np.log(4 * (low / sums) * (high / sums)).sum(axis=0)
        # A cell is split whenever a part of it is. Gains below 3 are mere noise.
        merit = np.maximum(gain, np.maximum(merit[::2], merit[1::2]) * (1 + 1e-9))
        edges.append(width * (2 * np.arange(len(merit)) + 1))
        merits.append(np.where(merit > 3, merit, 1e-9 * width))
        width *= 2
    chosen = np.concatenate(edges)[np.argsort(-np.concatenate(merits))[:count]]
    return chosen[chosen < len(grid.omega) - 1]


def averaged(grid: Ordinates, columns: int) -> Ordinates:
    """Means over bins that are narrow at low frequencies and wherever the power changes quickly.

    The weights are positive, so the summary is safe for any model, however wild. Only the first
    `columns` series guide the choice of bins.
    """
    last = len(grid.omega) - 1
    if last < NODES:
        return padded(grid.omega, grid.share, grid.power)
    low = np.geomspace(1, last, NODES // 4).round().astype(int)
    edges = np.unique([0, *low, *np.linspace(0, last, NODES // 4).astype(int), last])
    candidates = _informative_edges(grid, columns, NODES)
    edges = np.union1d(edges, candidates[~np.isin(candidates, edges)][: NODES - len(edges)])
    ends = np.append(edges[1:], last + 1) - 1
    return padded(
        0.5 * (grid.omega[edges] + grid.omega[ends]),
        np.add.reduceat(grid.share, edges),
        np.add.reduceat(grid.power, edges, axis=-1),
    )


def smooth_taper(length: int, rows: Count) -> Float[Array, " length"]:
    """Planck's taper over a tenth at each end of the `rows`, and zero after them.

    Its leakage falls faster than any power law.
    """
    xp, index = backend(rows), backend(rows).arange(length)
    rise = (xp.minimum(index, rows - 1 - index) + 0.5) / xp.maximum(rows // 10, 1)
    inner = xp.clip(rise, 1e-9, 1 - 1e-9)
    taper = 0.5 + 0.5 * xp.tanh(0.5 / (1 - inner) - 0.5 / inner)
    return taper / xp.sqrt(taper @ taper / rows)


def octave_bins(values: Float[Array, " n"], rows: Count) -> tuple[Array, Array, Array]:
    """The frequencies, shares and mean powers of fixed bins, for centred values and then zeros.

    The bins narrow towards low frequencies, a factor of four at a time.
    """
    xp = namespace()
    transform = xp.fft.rfft(values * smooth_taper(len(values), rows))
    power, high = (transform.real**2 + transform.imag**2) / rows, len(values) // 2
    parts: list[tuple[np.ndarray, np.ndarray, Array]] = []
    bins = 48
    while high > 1:
        width = max(3 * high // (4 * bins), 1)
        low = high - bins * width if width > 1 else 1
        middles = np.arange(low, high, width) + (width - 1) / 2
        bin_means = power[low:high].reshape(-1, width).mean(axis=1)
        parts.append((middles, np.full(len(middles), width), bin_means))
        high, bins = low, max(bins // 2, 12)
    centres, widths, means = zip(*parts[::-1])
    omega, share = (np.concatenate(x) * 2 / len(values) for x in (centres, widths))
    # Empty bins fill them up, so that series of all lengths share compiled code.
    spare = 0 if is_tracing() else -len(omega) % _BINS
    omega, share = np.append(np.pi * omega, np.ones(spare)), np.append(share, np.zeros(spare))
    return omega, share, xp.concatenate([*means, np.zeros(spare)])


@cache
def _gauss_rule(level: int) -> tuple[np.ndarray, np.ndarray]:
    """Nodes in (0, 1) and weights of the Gauss rule for a mean over 8 x 2^level even points."""
    points, k = float(_DEGREE << level), np.arange(1, _DEGREE)
    recurrence = np.sqrt(k**2 * (1 - (k / points) ** 2) / (4 * (4 * k**2 - 1)))
    nodes, vectors = np.linalg.eigh(np.diag(recurrence, -1))
    return nodes + 0.5, vectors[0] ** 2


@cache
def _merger(level: int) -> Float[np.ndarray, "16 8"]:
    """The Lagrange polynomials of a panel's nodes, at the nodes of its two halves."""
    halves = np.concatenate([_gauss_rule(level - 1)[0] + side for side in (0, 1)]) / 2
    at_halves, at_own = (
        np.polynomial.legendre.legvander(2 * x - 1, _DEGREE - 1)
        for x in (halves, _gauss_rule(level)[0])
    )
    return at_halves @ np.linalg.inv(at_own)


class Panels:
    """Sums over the grid by polynomial interpolation on panels of 8 x 2^level frequencies.

    The summand is analytic but for the model's poles and zeros, so panels that shrink towards
    those give the whole sum almost exactly, for that model and its neighbours.
    """

    def __init__(self, grid: Ordinates) -> None:
        self.grid, self.rows = grid, len(grid.omega) - 1
        self.count = (self.rows - 1) // _DEGREE  # of the finest panels, which start at j = 1
        power = grid.power[..., 1 : 1 + _DEGREE * self.count]
        lead = power.shape[:2]
        self.levels = [power.reshape(*lead, -1, _DEGREE)]
        while (pairs := self.levels[-1].shape[2] // 2) > 0:
            halves = self.levels[-1][:, :, : 2 * pairs].reshape(*lead, pairs, 2 * _DEGREE)
            self.levels.append(halves @ _merger(len(self.levels)))

    def _coarseness(self, level: int, index: int, singular: np.ndarray) -> float:
        """A panel's width over its distance from the nearest singularity; zero if it is exact."""
        width = (_DEGREE << level) * np.pi / self.rows
        beside = np.maximum(abs(singular.real - (index + 0.5) * width) - 0.5 * width, 0.0)
        return level and width / (np.hypot(beside, singular.imag).min(initial=1.0) + 1e-300)

    def choose(self, singular: Complex[np.ndarray, " s"]) -> list[tuple[int, int]]:
        """Panels, as (level, index), that resolve singularities at these complex frequencies."""
        roots = [(k, (self.count >> k) - 1) for k in range(len(self.levels)) if self.count >> k & 1]
        heap = sorted((-self._coarseness(*panel, singular), panel) for panel in roots)
        nodes = NODES
        while heap and heap[0][0] < 0:
            if len(heap) >= nodes // _DEGREE - 2:
                if -heap[0][0] <= _WIDEST:
                    break
                nodes *= 2
            level, index = heapq.heappop(heap)[1]
            for half in ((level - 1, 2 * index), (level - 1, 2 * index + 1)):
                heapq.heappush(heap, (-self._coarseness(*half, singular), half))
        return sorted(panel for _, panel in heap)

    def resolve(self, panels: list[tuple[int, int]], singular: np.ndarray) -> bool:
        """Whether panels that were chosen for another model will do for this one."""
        return all(self._coarseness(*panel, singular) <= 1.5 * _WIDEST for panel in panels)

    def ordinates(self, panels: list[tuple[int, int]]) -> Ordinates:
        grid, single = self.grid, np.r_[0, 1 + _DEGREE * self.count : self.rows + 1]
        omega, share, power = [grid.omega[single]], [grid.share[single]], [grid.power[..., single]]
        for level, index in panels:
            (nodes, weights), points = _gauss_rule(level), _DEGREE << level
            omega.append((0.5 + points * (index + nodes)) * np.pi / self.rows)
            share.append(weights * points / self.rows)
            power.append(self.levels[level][:, :, index])
        return padded(*(np.concatenate(x, axis=-1) for x in (omega, share, power)))


def singularities(
    change: np.ndarray, state_noise: np.ndarray, observation: np.ndarray, noise: np.ndarray
) -> Complex[np.ndarray, " s"]:
    """The complex frequencies of the poles and zeros of a sampled spectrum; `change` is F - I."""
    outputs, states = observation.shape
    size = 2 * states + outputs
    x, p, u = slice(states), slice(states, 2 * states), slice(2 * states, size)
    # The spectrum is singular at the z for which `fixed` - (z - 1) `moving` is.
    fixed, moving = np.zeros((2, size, size))
    fixed[x, x], fixed[x, p], fixed[p, p] = change, state_noise, change.T
    fixed[p, u], fixed[u, x], fixed[u, u] = observation.T, observation, np.diag(noise)
    moving[x, x], moving[p, p] = np.eye(states), -np.eye(states) - change.T
    moving[p, u] = -observation.T
    shift = 0.3 + 0.1j
    reciprocals = np.linalg.eigvals(np.linalg.solve(fixed - shift * moving, moving))
    zeros = shift + 1 / reciprocals[abs(reciprocals) > 1e-3]
    roots = 1 + np.concatenate([np.linalg.eigvals(change), zeros])
    roots = roots[abs(roots) > 1e-3]
    return abs(np.angle(roots)) + 1j * np.log(abs(roots))
