"""The densities of innovations or increments under a driver. Those with like kernels share one."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.inference.laws.inversion import Table, Whitened
from carmajax.inference.laws.kernels import Kernel
from carmajax.simulation.laws import NIG

# A likelihood needs many tables, and so has coarser ones than a prediction.
_FREQUENCIES = 2**12
# Kernels are alike within this distance in the logarithms of their kurtosis and normal share. It
# is widened until there are at most so many groups.
_ALIKE, _MOST_GROUPS = 0.05, 24


class Groups(NamedTuple):
    kinds: Int[np.ndarray, " n"]  # each value's group
    leaders: Int[np.ndarray, " g"]  # the value whose kernel stands for each group


def grouped(integrals: Float[np.ndarray, "n 4"]) -> Groups:
    """Return the groups of values whose kernels have these `Kernels.integrals`."""
    second, third, fourth, _ = integrals.T
    fourth = fourth + 0.01 * fourth.mean() + 1e-300
    skew = third / np.sqrt(second * fourth + 1e-300)
    shapes = np.column_stack([np.log(fourth), skew, np.log(abs(1 - second) + 0.003) / 2])
    shapes, width = shapes - np.median(shapes, axis=0), _ALIKE
    while True:
        cells = np.round(shapes / width).astype(int) @ (2**20) ** np.arange(3)
        _, kinds, counts = np.unique(cells, return_inverse=True, return_counts=True)
        if len(counts) <= _MOST_GROUPS:
            return Groups(kinds, np.lexsort((fourth, kinds))[counts.cumsum() - (counts + 1) // 2])
        width *= 1.2


class Densities:
    """One table for each group. Their spans are settled once, so that they change smoothly."""

    def __init__(
        self,
        groups: Groups,
        driver: Whitened,
        kernels: list[Kernel],
        white: Float[np.ndarray, " n"],
    ) -> None:
        self.rows = [np.flatnonzero(groups.kinds == i) for i in range(len(kernels))]
        reaches = (abs(white[rows]).max() for rows in self.rows)
        self._spans = [Table.of(driver, *x, _FREQUENCIES).span for x in zip(kernels, reaches)]

    def tables(self, driver: Whitened, kernels: list[Kernel]) -> list[Table]:
        return [Table(driver, *x, _FREQUENCIES) for x in zip(kernels, self._spans)]

    def logs(self, tables: list[Table], white: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        values = np.empty(len(white))
        for table, rows in zip(tables, self.rows):
            values[rows] = table.log_density(white[rows])
        return values


class Ranks(NamedTuple):
    """How some values stand to their laws."""

    white: Float[np.ndarray, " n"]
    transforms: Float[np.ndarray, " n"]  # the distribution functions at them
    resolved: Bool[np.ndarray, " n"]  # false where a density has a spike or an edge


def ranks_under(
    driver: Whitened, kernels: list[Kernel], groups: Groups, white: Float[np.ndarray, " n"]
) -> Ranks:
    ranks = Ranks(white, np.empty(len(white)), np.empty(len(white), dtype=bool))
    for i, kernel in enumerate(kernels):
        in_group = groups.kinds == i
        ranks.transforms[in_group] = Table.of(driver, kernel).cdf(white[in_group])
        ranks.resolved[in_group] = not Table.of(driver, kernel, most=_FREQUENCIES).is_sharp
    return ranks


def nig_log_density(
    driver: NIG, centred: Float[np.ndarray, "n m"], steps: Float[np.ndarray, " n"]
) -> Float[np.ndarray, " n"]:
    """Return that of increments less their mean, in closed form. It has no limit of resolution."""
    from scipy import special

    alpha, beta, kappa = driver.alpha, np.asarray(driver.beta), driver._kappa()
    delta, order = driver.delta * steps, (len(beta) + 1) / 2
    x = centred + np.outer(delta / kappa, driver.dispersion @ beta)
    squares = (x @ np.linalg.inv(driver.dispersion) * x).sum(axis=1)
    radius = np.sqrt(delta**2 + squares)
    # It is δ κ - α q, in a form that does not cancel near the normal limit.
    decay = -(delta**2 * (beta @ driver.dispersion @ beta) + alpha**2 * squares)
    decay /= delta * kappa + alpha * radius
    bessel = special.k1e(alpha * radius) if order == 1 else special.kve(order, alpha * radius)
    factor = 2 * delta * bessel * (alpha / (2 * np.pi * radius)) ** order
    return np.log(factor) + decay + x @ beta - np.linalg.slogdet(driver.dispersion)[1] / 2
