"""Whether regular samples determine a model's parameters."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from carmajax.core.types import ArrayLike
from carmajax.core.validation import as_step
from carmajax.inference import rank
from carmajax.inference.theory import causes
from carmajax.inference.theory.information import row_information
from carmajax.models.base import Model

# Roots this close, for their size, are named as the cause of a singular information.
_CLOSE = 1e-3


class Identification(NamedTuple):
    """The fields of the public `Identifiability`."""

    identified: bool
    rank: int
    param_names: list[str]
    eigenvalues: Float[np.ndarray, " k"]
    null_directions: Float[np.ndarray, "r k"]
    undetermined: list[str]
    problems: list[str]


def _null_space(model: Model, step: ArrayLike | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scaled eigenvalues, the null directions as rows, and the scales."""
    information, _, unit = jax.tree.map(np.asarray, row_information(model, step))
    values, directions = map(np.asarray, rank.principal(information, unit))
    return values, directions[:, values <= rank.SINGULAR].T, unit


def _singular_nearby(model: Model, step: ArrayLike | None, unit: np.ndarray) -> int:
    """How many directions are still undetermined at a valid model in general position nearby."""
    params, rng, counts = np.asarray(model.params), np.random.default_rng(0), []
    reach = np.where(params == 0, 1 / unit, abs(params))
    for size in np.geomspace(0.1, 1e-3, 12):
        try:
            moved = model.with_params(params + size * reach * rng.normal(size=len(params)))
            counts.append(len(_null_space(moved, step)[1]))
        except ValueError:  # the step left the valid models
            continue
        if len(counts) == 3:
            break
    return min(counts, default=0)


def identify(model: Model, dt: ArrayLike) -> Identification:
    values, null, unit = _null_space(model, dt)
    problems = causes.aliasing(model, float(as_step(dt)))
    if len(null):
        problems += model._root_causes(_CLOSE)
        lasting = _singular_nearby(model, dt, unit)
        if lasting < len(null) and not problems:
            problems.append(causes.fold_cause(model, _CLOSE))
        if lasting:
            problems.append(causes.redundancy(model, float(as_step(dt))))
    scaled = null * unit[None, :]
    involved = np.linalg.norm(scaled, axis=0) > rank.INVOLVED
    null = rank.sparse_basis(scaled) / unit[None, :]
    return Identification(
        not problems,
        len(values) - len(null),
        model.param_names,
        values,
        null / np.linalg.norm(null, axis=1, keepdims=True),
        [name for name, flag in zip(model.param_names, involved) if flag],
        problems,
    )
