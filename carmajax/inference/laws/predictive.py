"""The laws of prediction errors under a driver, and joint draws of them."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jaxtyping import Float, Int, PRNGKeyArray

from carmajax.inference.laws.inversion import Table, Whitened
from carmajax.inference.laws.kernels import Errors, Kernel, kernels, later_weights
from carmajax.inference.laws.quadrature import Quadrature
from carmajax.inference.laws.recursion import Recursion
from carmajax.inference.laws.standard import Laws, Normal, Standard
from carmajax.linalg.small import semidefinite_root
from carmajax.simulation.driver import Driver, centre_and_cov, draw_increments, whitening

# The errors whose kernels are held at once, and the most tables that are kept.
_CHUNK, _KEPT = 256, 64
# The increments that are drawn at once.
_BLOCK = 2**18


class _Lazy:
    """A table that is made once. It is no closure, so that a process can return a prediction."""

    def __init__(self, driver: Whitened, kernel: Kernel) -> None:
        self._arguments, self._table = (driver, kernel), list[Table]()

    def __call__(self) -> Table:
        self._table = self._table or [Table.of(*self._arguments)]
        return self._table[0]


def error_laws(filtered: Recursion, errors: Errors, driver: Driver, smoothed: bool = False) -> Laws:
    """Return the law of each error over its deviation. If `smoothed`, later data count too."""
    white, quadrature = Whitened(driver), Quadrature(filtered)
    makers: list[Callable[[], Standard]] = [Normal]
    known, kinds = dict[bytes, int](), []
    for first in range(0, len(errors.steps), _CHUNK):
        chunk = Errors._make(x if x is None else x[first : first + _CHUNK] for x in errors)
        if smoothed:
            chunk = chunk._replace(later=later_weights(filtered, chunk.steps, chunk.variances))
        chunk_kernels = kernels(filtered, chunk, quadrature).for_driver(white.dimension)
        fractions, exponents = np.frexp(chunk_kernels.integrals())
        for i, key in enumerate(np.ldexp(np.round(fractions, 5), exponents)):
            if key[0] > 0 and key.tobytes() not in known:
                known[key.tobytes()] = len(makers)
                arguments = white, chunk_kernels.at(i).merged()
                makers.append(
                    _Lazy(*arguments) if len(makers) <= _KEPT else partial(Table.of, *arguments)
                )
            kinds.append(known.get(key.tobytes(), 0))
    return Laws(makers, np.array(kinds))


def _increments(
    driver: Driver, key: PRNGKeyArray, durations: np.ndarray, size: int
) -> Float[np.ndarray, "j size"]:
    """Return whitened ones. They are drawn in blocks of few lengths, which share programs."""
    block = min(max(1 << (len(durations) - 1).bit_length(), 2**14), _BLOCK)
    blocks = np.pad(durations, (0, -len(durations) % block), constant_values=1.0).reshape(-1, block)
    keys = (jax.random.fold_in(key, i) for i in range(len(blocks)))
    drawn = np.concatenate([draw_increments(driver, k, x, size) for k, x in zip(keys, blocks)])
    centred = drawn[: len(durations)] - np.outer(durations, centre_and_cov(driver, size)[0])
    return centred @ np.asarray(whitening(driver, size)).T


def _shocks(
    filtered: Recursion, steps: np.ndarray, driver: Driver, paths: int, key: PRNGKeyArray
) -> Float[np.ndarray, "q k paths"]:
    """Return the part of the state noise that the driver gives these steps."""
    owners, responses, durations = Quadrature(filtered).impulses(steps)
    shocks = np.zeros((len(steps), len(filtered.dynamics), paths))
    size, inputs = max(8 * _BLOCK // paths, 1), responses.shape[2]
    for first in range(0, len(owners), size):
        block, own_key = slice(first, first + size), jax.random.fold_in(key, first)
        drawn = _increments(driver, own_key, durations[block].repeat(paths), inputs)
        np.add.at(shocks, owners[block], responses[block] @ drawn.reshape(-1, paths, inputs).mT)
    return shocks


def window(filtered: Recursion, errors: Errors) -> Int[np.ndarray, " w"]:
    """Return the steps on whose noise some smoothed errors depend."""
    ends = [errors.steps.argmin(), errors.steps.argmax()]
    first, last = (Errors(errors.steps[[i]], errors.variances[[i]]) for i in ends)
    if not errors.variances.all():  # an exact value tells nothing of how far the others reach
        first, last = (
            x._replace(variances=errors.variances.max(keepdims=True)) for x in (first, last)
        )
    low = max(first.steps[0] - kernels(filtered, first).depth, 0)
    return np.arange(low, last.steps[0] + len(later_weights(filtered, *last[:2])) + 1)


def error_draws(
    filtered: Recursion,
    steps: Int[np.ndarray, " q"],
    span: Int[np.ndarray, " w"],
    driver: Driver,
    paths: int,
    key: PRNGKeyArray,
) -> Float[np.ndarray, "paths q"]:
    """Return joint draws of the process less its smoothed value, from the noise of a `window`."""
    rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
    shocks, size = _shocks(filtered, span, driver, paths, key), len(filtered.dynamics)
    precisions, is_driven = filtered.precisions, np.arange(size) < len(filtered.inputs)
    white = np.arange(size) >= size - filtered.whites

    def normal(cov: np.ndarray) -> np.ndarray:
        return np.asarray(semidefinite_root(cov)) @ rng.normal(size=(size, paths))

    error = normal(filtered.covariances[span[0] - 1])  # of the filter
    predicted, innovations = np.zeros((2, len(span), paths))
    for j, i in enumerate(span):
        error = filtered.transitions[i] @ error + shocks[j]
        if filtered.restarts[i]:
            error += normal(
                filtered.shocks[i] * ~(np.outer(is_driven, is_driven) & filtered.stationary)
            )
        elif filtered.whites:
            error += normal(filtered.shocks[i] * np.outer(white, white))
        predicted[j] = filtered.loadings[i] @ error
        if filtered.seen[i]:
            innovations[j] = predicted[j] + np.sqrt(filtered.noises[i]) * rng.normal(size=paths)
            error -= np.outer(filtered.gains[i], innovations[j])
    pull = np.zeros((size, paths))
    for j, i in reversed(list(enumerate(span))):
        predicted[j] -= filtered.crosses[i] @ pull
        own_pull = precisions[i] * innovations[j] - filtered.gains[i] @ pull
        pull = filtered.transitions[i].T @ (pull + np.outer(filtered.loadings[i], own_pull))
    return predicted[steps - span[0]].T
