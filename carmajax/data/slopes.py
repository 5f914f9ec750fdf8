"""The columns of a design whose slopes differ between the members of a panel."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from carmajax.data.observations import Observations


def slope_names(given: object) -> tuple[str, ...]:
    if given is None:
        return ()
    if not isinstance(given, Iterable):
        raise TypeError(f'random_slopes must name regressors or "trend", in a list; got {given!r}')
    return tuple(map(str, [given] if isinstance(given, str) else given))


def with_slopes(data: Observations, names: tuple[str, ...]) -> Observations:
    """Return the data with these columns varying. A category's name stands for all its dummies."""
    if not names:
        return data
    if data.members is None:
        raise ValueError("random_slopes needs group=, which tells the members apart")
    known = {x: [x] for x in ("trend", *data.regressor_labels)}
    known |= {x.name: x.labels for x in data.variables}
    for name in names:
        if name not in known:
            raise ValueError(f"random_slopes names {name!r}, but there are only {', '.join(known)}")
    labels = [label for name in names for label in known[name]]
    if len(set(labels)) < len(labels):
        raise ValueError(f"random_slopes names a column twice: {list(names)}")
    return dataclasses.replace(data, varying=tuple(labels))


def require_variation(data: Observations) -> None:
    """A member's slope shows only in how its values change with the regressor."""
    if data.members is None or not data.varying:
        return
    used = data.seen.any(axis=1)
    design = data.slope_design(data.times, data.regressors)[used]  # type: ignore[index]
    changes = np.diff(design, axis=0)[np.diff(data.members.codes[used]) == 0]
    for label, within, values in zip(data.varying, changes.T, design.T):
        if not np.any(abs(within) > 1e-12 * abs(values).max()):
            raise ValueError(
                f"random_slopes names {label!r}, which is constant within every member, so no "
                "member shows a slope of its own; keep it among the regressors alone"
            )
