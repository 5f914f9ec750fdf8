"""The state space forms of sums and of their terms, in any units."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from carmajax.core.arrays import backend
from carmajax.core.types import Array, Scalar, Truth
from carmajax.linalg.small import block_diagonal
from carmajax.models.system import Part, System


def walk(rate: Scalar) -> System:
    zero, one = np.zeros((1, 1)), np.ones((1, 1))
    return System(zero, rate * one, one, np.zeros(1), initial=zero, flat=one)


def cycle(frequency: Scalar, sd: Scalar) -> System:
    turn, still = frequency * np.array([[0.0, 1.0], [-1.0, 0.0]]), np.zeros((2, 2))
    start = {"initial": sd**2 * np.eye(2), "flat": np.zeros((2, 0))}
    return System(turn, still, np.eye(1, 2), np.zeros(1), **start)  # type: ignore[arg-type]


def season(frequency: Scalar, sd: Array, decay: Scalar | None) -> System:
    """A cycle for each multiple of the frequency. With a decay, each keeps its variance."""
    xp, count, pair = backend(frequency, sd, decay), len(sd), np.eye(2)
    turn = frequency * np.kron(np.diag(1.0 + np.arange(count)), [[0.0, 1.0], [-1.0, 0.0]])
    cov, seen = xp.kron(xp.diag(sd**2), pair), np.tile(pair[:1], count)
    system = System(turn, 0 * turn, seen, np.zeros(1), copies=(count,), seasons=(True,))
    if decay is None:
        return dataclasses.replace(system, initial=cov, flat=np.zeros((2 * count, 0)))
    dynamics = turn - decay * np.eye(2 * count)
    return dataclasses.replace(system, dynamics=dynamics, diffusion=2 * decay * cov)


def matern(size: int, rate: Scalar, sd: Scalar) -> System:
    """Each state follows the next. The matrix is triangular, so its repeated pole stays exact."""
    share = math.comb(2 * size - 2, size - 1) / 2 ** (2 * size - 1)  # of W / rate that Y has
    noise = sd**2 * rate / share * np.diag(np.eye(size)[-1])
    chain = rate * (np.eye(size, k=1) - np.eye(size))
    return System(chain, noise, np.eye(1, size), np.zeros(1), copies=(size,))


def _flat(system: System) -> Array:
    return np.zeros((len(system.dynamics), 0)) if system.flat is None else system.flat


def integral(system: System) -> System:
    """A new first state, with a diffuse start."""
    xp, zero, size = backend(system), np.zeros((1, 1)), 1 + len(system.dynamics)
    return System(
        xp.pad(xp.concatenate([system.observation, system.dynamics]), ((0, 0), (1, 0))),
        block_diagonal([zero, system.diffusion]),
        np.eye(1, size),
        np.zeros(1),
        initial=block_diagonal([zero, _closed(system).first_covariance()]),
        flat=block_diagonal([np.ones((1, 1)), _flat(system)]),
    )


def muted(system: System, used: Truth) -> System:
    """Without any variance unless it is `used`. What is diffuse stays so."""
    initial = None if system.initial is None else system.initial * used
    return dataclasses.replace(system, diffusion=system.diffusion * used, initial=initial)


def total(names: Sequence[str], terms: Sequence[System]) -> System:
    """Only one level of a series, and one slope, can be diffuse: the first term's that has one."""
    xp, parts, flats, labels = backend(terms), list[Part](), [], list[tuple[int, int]]()
    for name, term in zip(names, terms):
        start = parts[-1].stop if parts else 0
        parts.append(Part(name, start, start + len(term.dynamics), term.unit_roots > 0))
        is_new = np.array([x not in labels for x in term.flat_labels], dtype=bool)
        flats.append(_flat(term)[:, is_new])
        labels += [x for x in term.flat_labels if x not in labels]
    system = System(
        block_diagonal([x.dynamics for x in terms]),
        block_diagonal([x.diffusion for x in terms]),
        xp.concatenate([x.observation for x in terms], axis=1),
        np.zeros(len(terms[0].mean)),
        parts=tuple(parts),
    )
    if any(x.copies for x in terms):
        copies = tuple(x.copies[0] if x.copies and not x.parts else 1 for x in terms)
        system = dataclasses.replace(system, copies=copies)
    if any(x.seasons for x in terms):
        system = dataclasses.replace(system, seasons=tuple(x.seasons == (True,) for x in terms))
    if all(x.initial is None for x in terms):
        return system
    for term in terms:
        if term.conditioned:  # its mean is no level, but places the equilibria
            system = dataclasses.replace(system, mean=term.mean, slope=term.slope, conditioned=True)
    starts = block_diagonal([_closed(x).first_covariance() for x in terms])
    roots = tuple(labels) if any(x.roots for x in terms) else None
    return dataclasses.replace(system, initial=starts, flat=block_diagonal(flats), roots=roots)


def _closed(system: System) -> System:
    return dataclasses.replace(system, closed_form=True)


def speed(poles: Array) -> Scalar:
    """What like terms are ordered by: the log of the product of their poles, other than zero."""
    xp = backend(poles)
    return xp.log(xp.where(poles == 0, 1.0, abs(poles))).sum()
