"""The series of a batch, stacked for a compiled fit. Each becomes `Observations` only on demand."""

from collections import Counter, defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from carmajax.core.sizes import LONG, padded_length, tight_length
from carmajax.core.tasks import failure
from carmajax.core.types import Record
from carmajax.data.beyond.inputs import with_inputs
from carmajax.data.inputs import UNIT_STEP
from carmajax.data.labelled.units import DAYS, as_time_unit
from carmajax.data.observations import Observations, in_value_units, observe
from carmajax.data.rows import Rows, rows_of
from carmajax.data.warnings import index_warnings

# y, dt, t, yerr, regressors, band, window, inputs and the labels of jitter.
Arguments = tuple[Any, ...]


def _observed(
    arguments: Arguments, time_unit: str | None, units: tuple = ()
) -> Observations | Record:
    try:
        y, dt, t, yerr, regressors, band, window, inputs, classes = arguments
        data = observe(y, dt, t, yerr, regressors, band, time_unit, window=window, classes=classes)
        return in_value_units(with_inputs(data, inputs, y), units)
    except (ValueError, TypeError) as error:
        return failure(error)


def _other_references(members: dict[int, Observations]) -> dict[int, Record]:
    """Return the failures of those whose dummies would be measured from another level than most."""
    firsts = [
        (i, x.name, x.levels[0]) for i, data in members.items() for x in data.variables if x.levels
    ]
    usual = {name: level for (name, level), _ in Counter(x[1:] for x in firsts).most_common()[::-1]}
    reason = "its first level of {} is {}, where that of the others is {}"
    return {
        i: failure(ValueError(reason.format(name, level, usual[name])))
        for i, name, level in firsts
        if level != usual[name]
    }


def _on_one_clock(
    members: dict[int, Arguments], time_unit: str | None
) -> tuple[dict[int, Observations | Record], str | None]:
    """All in the finest unit of time that any has, and in the first units of values."""
    made = {i: _observed(x, time_unit) for i, x in members.items()}
    valid = {i: x for i, x in made.items() if isinstance(x, Observations)}
    time_units = {x.time_unit for x in valid.values() if x.time_unit}
    unit = time_unit or min(time_units, key=DAYS.__getitem__, default=None)
    units = next((x.captions.units for x in valid.values() if x.captions.units), ())
    for i, x in valid.items():
        if x.time_unit not in (None, unit) or x.captions.units not in ((), units):
            made[i] = _observed(members[i], x.time_unit and unit, units)
    made |= _other_references(valid)
    stepped = any(x.time_unit is None for x in valid.values())
    return made, time_unit or (None if stepped else unit)


def _is_bare(arguments: Arguments) -> bool:
    """Whether these are three bare columns of floats, as a survey's light curves are."""
    y, dt, t, yerr, regressors, band, window, inputs, classes = arguments
    if not (
        type(y) is type(t) is type(yerr) is np.ndarray and y.dtype == t.dtype == yerr.dtype == float
    ):
        return False
    bare = dt is UNIT_STEP and all(x is None for x in (regressors, band, window, inputs, classes))
    return bare and y.ndim == 1 and y.shape == t.shape == yerr.shape and 3 < len(y) <= LONG


def _stacked_columns(members: list[Arguments], length: int) -> tuple[Rows, np.ndarray]:
    """Plain members as `rows_of` would give them, and the mask of those for which that is sure."""
    counts = np.array([len(x[0]) for x in members])
    inside = np.arange(length)[None] < counts[:, None]
    values, times, errors = np.full((3, *inside.shape), [[[np.nan]], [[-np.inf]], [[0.0]]])
    for column, place in ((values, 0), (times, 2), (errors, 3)):
        column[inside] = np.concatenate([x[place] for x in members])
    times = np.where(inside, times, times[np.arange(len(counts)), counts - 1][:, None])
    with np.errstate(invalid="ignore"):
        steps = np.diff(times)
        usual = (times[:, -1] - times[:, 0]) / (counts - 1)
        sure = (steps.min(axis=1) >= 0) & (steps.max(axis=1) > (1 + 1e-5) * usual)
    sure &= np.all((np.isfinite(values) & (errors > 0) & (errors < np.inf)) == inside, axis=1)
    return Rows(
        values[..., None], times, None, errors[..., None], counts, gapless=True, noisy=True
    ), sure


class Catalogue(Sequence):
    """Each member's `Observations`, or the record of why it has none. It holds its own copies."""

    def __init__(
        self,
        members: list[Arguments],
        time_unit: str | None = None,
        refused: dict[int, str] | None = None,
        tight: bool = True,
    ) -> None:
        """Those that are `refused` have their reason already.

        Stacks that are not `tight` have a standard length, which other catalogues share.
        """
        refused = refused or {}
        self._stacks: list[tuple[np.ndarray, Rows]] = []
        self._places = np.zeros((len(members), 2), dtype=int)
        plain: dict[int, list[int]] = defaultdict(list)
        others: list[int] = []
        for i, arguments in enumerate(members):
            if i not in refused:
                queue = plain[padded_length(len(arguments[0]))] if _is_bare(arguments) else others
                queue.append(i)
        for length, numbers in plain.items():
            if tight:
                length = tight_length(max(len(members[i][0]) for i in numbers))
            rows, sure = _stacked_columns([members[i] for i in numbers], length)
            kept = np.array(numbers)[sure]
            self._places[kept] = np.column_stack(
                [np.full(len(kept), len(self._stacks)), range(len(kept))]
            )
            self._stacks.append(
                (kept, rows if sure.all() else jax.tree.map(lambda x, s=sure: x[s], rows))
            )
            others += np.array(numbers)[~sure].tolist()
        rest = {i: members[i] for i in sorted(others)}
        self._made, unit = _on_one_clock(rest, as_time_unit(time_unit))
        self._made |= {i: failure(ValueError(reason)) for i, reason in refused.items()}
        self.time_unit = time_unit if len(self._made) < len(members) else unit

    @classmethod
    def of(cls, members: list[Observations]) -> "Catalogue":
        """Return that of data sets which have been read already."""
        catalogue = cls([])
        catalogue._places, catalogue._made = (
            np.zeros((len(members), 2), dtype=int),
            dict(enumerate(members)),
        )
        return catalogue

    def __len__(self) -> int:
        return len(self._places)

    def __getitem__(self, index: Any) -> Any:
        stack, place = self._places[index]
        if index in self._made:
            return self._made[index]
        rows = self._stacks[stack][1]
        entries = place, slice(rows.count[place])
        y, yerr = rows.values[entries][:, 0], rows.errors[entries][:, 0]
        t = rows.given_times[entries]  # type: ignore[index]
        return observe(y, None, t, yerr, time_unit=self.time_unit)

    @property
    def largest(self) -> int:
        """The most values in a member."""
        sizes = [x.values.size for x in self._made.values() if isinstance(x, Observations)]
        return max([1, *sizes, *(int(rows.count.max(initial=1)) for _, rows in self._stacks)])

    def groups(self, least: int) -> Iterator[tuple[np.ndarray, Rows]]:
        """The numbers and stacked rows of each set of `least` or more short members of one form."""
        yield from (stack for stack in self._stacks if len(stack[0]) >= least)
        if len(self._made) < least:
            return
        forms: dict[Hashable, dict[int, Rows]] = defaultdict(dict)
        for i, data in self._made.items():
            # A labelled series may earn warnings that only `fit` can see.
            if (
                isinstance(data, Observations)
                and len(data.values) <= LONG
                and not index_warnings(data)
            ):
                leaves, structure = jax.tree.flatten(rows := rows_of(data))
                forms[structure, tuple(x.shape for x in leaves)][i] = rows
        for alike in forms.values():
            if len(alike) >= least:
                yield np.array(list(alike)), jax.tree.map(lambda *x: np.stack(x), *alike.values())
