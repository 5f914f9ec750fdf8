"""The rows and values that are no measurements, each with a note or a stop."""

import shlex
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from carmajax.files import values
from carmajax.files.column import Column
from carmajax.files.roles import names
from carmajax.files.roles.assignment import Roles, pick

_ROUND = (-100.0, -1000.0, -32767.0, -32768.0, -8888.0, -7777.0)


def _is_label(name: str, wanted: str) -> bool:
    if name == wanted or len(name) > 15:
        return name == wanted
    both = [name, wanted]
    return "." in values.decimal_marks(both) and np.ptp(values.to_numbers(both, ".")) == 0


def selected(columns: list[Column], where: Mapping[str | int, object], notes: list[str]) -> list:
    """Only the rows with these labels."""
    for name, wanted in where.items():
        found = pick(columns, [name], "--where")
        if len(found) != 1:
            raise ValueError(f"--where takes one column and its label, as in id=7; got {name!r}")
        codes, labels = found[0].levels
        keep = np.zeros(len(labels) + 1, dtype=bool)
        for own in map(str, wanted if isinstance(wanted, list | tuple) else [wanted]):
            hits = [labels.index(own)] if own in labels else None
            if not (hits := hits or [i for i, x in enumerate(labels) if _is_label(x, own.strip())]):
                known = ", ".join(labels[:20]) + ", ..." * (len(labels) > 20)
                raise ValueError(f"--where: {found[0].label} has no {own!r}; it has {known}")
            keep[hits] = True
        notes.append(f"--where {name}={wanted} keeps {keep[codes].sum()} of {len(codes)} rows")
        columns = [x.take(keep[codes]) for x in columns]
    return columns


def flagged(column: Column) -> Bool[np.ndarray, " n"]:
    """The rows in which it is neither empty, zero nor false."""
    codes, labels = column.levels
    return np.array([not (x.lower() in values.NO or _is_label(x, "0")) for x in labels] + [False])[
        codes
    ]


def unusable(roles: Roles, spare: list[Column], notes: list[str]) -> Bool[np.ndarray, " n"]:
    """The rows that are flagged, hold only limits, or lack their label."""
    lost = np.zeros(len(roles.value[0].codes), dtype=bool)

    def lose(rows: np.ndarray, why: str) -> None:
        if count := np.count_nonzero(rows & ~lost):
            notes.append(f"{count} {why}")
            lost[rows] = True

    for column in roles.flags:
        lose(
            flagged(column),
            f"row(s) flagged in {column.label} are left out; --flags none keeps them",
        )
    for column in roles.value:
        limits = column.where(values.is_limit)
        why = f"limit(s) like {column.cell(int(limits.argmax()))} in {column.label} are left out"
        if len(roles.value) == 1:
            lose(limits, f"{why}, which biases a fit towards the detections")
        elif limits.any():
            notes.append(f"{limits.sum()} {why}")
    for column in roles.band + roles.group:
        lose(column.levels[0] < 0, f"row(s) without a label in {column.label} are left out")
    for column in spare:
        if names.FLAGS.search(column.key) and 0 < (count := flagged(column).sum()) < len(lost):
            option = f"--flags {column.option}"
            notes.append(
                f"{column.label} marks {count} row(s), which are kept; {option} drops them"
            )
    return lost


def _is_round(value: float, neighbour: float) -> bool:
    nines = set(f"{abs(value):.7g}".replace(".", "")) == {"9"} or f"{abs(value):.0f}" == "9" * 9
    huge = abs(value) >= max(1e20, 1e6 * abs(neighbour))
    return (nines and abs(value) >= 9) or value in _ROUND or huge


def _suspects(x: np.ndarray) -> tuple[list[float], float, float]:
    """The values at either end that are spelled like placeholders, and the range of the others."""
    found, ends = [], []
    for extreme, beyond in ((np.fmin, np.greater), (np.fmax, np.less)):
        end = extreme.reduce(x)
        while _is_round(end, 0.0):
            following = extreme.reduce(x, where=beyond(x, end), initial=np.nan)
            if np.isnan(following) or not _is_round(end, following):
                break
            found.append(float(end))
            end = following
        ends.append(end)
    return found, ends[0], ends[1]


def check_placeholders(column: Column, x: np.ndarray, signed: bool, notes: list[str]) -> None:
    """Stop at a value like -99 or 9999 that lies far from the rest; note a nearer one."""
    if "none" in column.spelling.missing:
        return

    def advice(marks: list[float]) -> str:
        texts = [*column.spelling.missing, *(repr(x).removesuffix(".0") for x in marks)]
        return " ".join(f"--missing={shlex.quote(text)}" for text in texts)

    found, low, high = _suspects(x)
    if not low < high or (len(x) < 10 and not np.any((low < x) & (x < high))):
        return
    gaps = {value: max(low - value, value - high) / (high - low) for value in found}
    if far := [x for x, gap in gaps.items() if gap > 2 or (x <= -99 and low >= 0)]:
        raise column.fault(
            int(np.argmax(x == far[0])),
            f"probably a placeholder; give {advice(far)} to leave such values out, or add "
            "--missing none to keep them",
        )
    near = [v for v, gap in gaps.items() if gap > 0.5 or (v < 0 <= low)]
    if signed and low in (-1, 0):
        above = np.fmin.reduce(x, where=x > low, initial=np.inf)
        near += [float(low)] * bool(above >= 0 if low else above > 2 * (high - above) > 0)
    for value in near if signed and len(x) >= 10 else ():
        notes.append(
            f"{np.count_nonzero(x == value)} value(s) of {value:g} in {column.label} are kept, but "
            f"may mean missing; {advice([value])} leaves them out"
        )
