"""The state space forms of sums and of their terms, in any units."""

import dataclasses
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


def _flat(system: System) -> Array:
    return np.zeros((len(system.dynamics), 0)) if system.flat is None else system.flat


def integral(system: System) -> System:
    """A new first state, with a flat start."""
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
    """Without any variance unless it is `used`. What is flat stays so."""
    initial = None if system.initial is None else system.initial * used
    return dataclasses.replace(system, diffusion=system.diffusion * used, initial=initial)


def total(names: Sequence[str], terms: Sequence[System]) -> System:
    """Only one level of a series, and one slope, can be flat: the first term's that has one."""
    xp, parts, flats, labels = backend(terms), list[Part](), [], list[tuple[int, int]]()
    for name, term in zip(names, terms):
        start = parts[-1].stop if parts else 0
        parts.append(Part(name, start, start + len(term.dynamics), term.unit_roots > 0))
        is_new = np.array([x not in labels for x in term.flat_labels], dtype=bool)
        flats.append(_flat(term)[:, is_new])
        labels += [x for x in term.flat_labels if x not in labels]
    found = System(
        block_diagonal([x.dynamics for x in terms]),
        block_diagonal([x.diffusion for x in terms]),
        xp.concatenate([x.observation for x in terms], axis=1),
        np.zeros(len(terms[0].mean)),
        parts=tuple(parts),
    )
    if any(x.copies for x in terms):
        copies = tuple(x.copies[0] if x.copies and not x.parts else 1 for x in terms)
        found = dataclasses.replace(found, copies=copies)
    if all(x.initial is None for x in terms):
        return found
    for term in terms:
        if term.conditioned:  # its mean is no level, but places the equilibria
            found = dataclasses.replace(found, mean=term.mean, slope=term.slope, conditioned=True)
    starts = block_diagonal([_closed(x).first_covariance() for x in terms])
    roots = tuple(labels) if any(x.roots for x in terms) else None
    return dataclasses.replace(found, initial=starts, flat=block_diagonal(flats), roots=roots)


def _closed(system: System) -> System:
    return dataclasses.replace(system, closed_form=True)


def speed(poles: Array) -> Scalar:
    """What like terms are ordered by: the log of the product of their poles, other than zero."""
    xp = backend(poles)
    return xp.log(xp.where(poles == 0, 1.0, abs(poles))).sum()
