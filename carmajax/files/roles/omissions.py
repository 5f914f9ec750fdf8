"""The rows and values that are no measurements, each with a note or a stop."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool

from carmajax.files import values
from carmajax.files.column import Column
from carmajax.files.roles import names
from carmajax.files.roles.assignment import Roles, pick


def _is_label(name: str, wanted: str) -> bool:
    if name == wanted or len(name) > 15:
        return name == wanted
    both = [name, wanted]
    return "." in values.decimal_marks(both) and np.ptp(values.to_numbers(both, ".")) == 0


def selected(columns: list[Column], where: Mapping[str | int, object], notes: list[str]) -> list:
    """Only the rows with these labels."""
    for name, wanted in where.items():
        picked = pick(columns, [name], "--where")
        if len(picked) != 1:
            raise ValueError(f"--where takes one column and its label, as in id=7; got {name!r}")
        codes, labels = picked[0].levels
        keep = np.zeros(len(labels) + 1, dtype=bool)
        for label in map(str, wanted if isinstance(wanted, list | tuple) else [wanted]):
            hits = [labels.index(label)] if label in labels else None
            # 7 finds 007 or 7.0, unless it would find both.
            hits = hits or [i for i, x in enumerate(labels) if _is_label(x, label.strip())]
            if len(hits) != 1:
                known = ", ".join(labels[:20]) + ", ..." * (len(labels) > 20)
                raise ValueError(f"--where: {picked[0].label} has no {label!r}; it has {known}")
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
    for column in roles.group:
        for label in [x for x in column.levels[1] if names.TOTAL.fullmatch(x.lower())]:
            notes.append(
                f"{label!r} in {column.label} is kept as a member, but may sum up the others; "
                "--where takes only the members that it names"
            )
    for column in spare:
        if names.FLAGS.search(column.key) and 0 < (count := flagged(column).sum()) < len(lost):
            option = f"--flags {column.option}"
            notes.append(
                f"{column.label} marks {count} row(s), which are kept; {option} drops them"
            )
    return lost
