"""What stops a table from being read, and in a catalogue stops only its own object."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from carmajax.files.catalogue.columns import UNUSED_BAND
from carmajax.files.roles import placeholders


class Checks(NamedTuple):
    titles: dict[str, list[str]]
    missing: tuple[str, ...]  # the user's marks
    references: dict[str, str]  # each category's first level, among all objects


def _numeric(rows: dict[str, np.ndarray], checks: Checks) -> Iterator[tuple[str, str, np.ndarray]]:
    """Yield each column of numbers with its role and title; NaN where it is not needed."""
    values = [rows[f"value {j}"] for j in range(len(checks.titles["value"]))]
    for role in ("value", "error", "regressors", "time"):
        for j, title in enumerate(checks.titles[role][: 1 if role == "time" else None]):
            x = rows[role if role == "time" else f"{role} {j}"]
            if x.dtype.kind == "f":
                yield (
                    role,
                    title,
                    np.where(np.isnan(values[j]), np.nan, x) if role == "error" else x,
                )


def object_faults(rows: dict[str, np.ndarray], edges: np.ndarray, checks: Checks) -> dict[int, str]:
    """Return the reason for each object that has one. Its rows lie between two `edges`."""
    filled = np.flatnonzero(np.diff(edges))
    reasons = dict.fromkeys(
        np.flatnonzero(np.diff(edges) == 0).tolist(), "all its rows are left out"
    )
    if not len(filled):
        return reasons

    def among(extreme: np.ufunc, x: np.ndarray) -> np.ndarray:
        return extreme.reduceat(x, edges[filled])

    def refuse(objects: np.ndarray, reason: str) -> None:
        reasons.update({i: reasons.get(i, reason) for i in filled[objects].tolist()})

    for role, title, x in _numeric(rows, checks):
        ends = np.stack([among(np.fmin, x), among(np.fmax, x)])
        advice = "correct it, or name it with --missing"
        refuse(
            np.isinf(ends).any(axis=0), f"a cell of {title!r} is infinite or no number; {advice}"
        )
        if role == "regressors" or "none" in checks.missing:
            continue
        marks = placeholders.round_ones(ends)
        for i in set(filled[np.isin(ends, marks).any(axis=0)].tolist()) - reasons.keys():
            if far := placeholders.suspects(x[edges[i] : edges[i + 1]], False).far:
                reasons[i] = (
                    f"{far[0]:.7g} in {title!r} is {placeholders.advice(checks.missing, far)}"
                )
    for name, level in checks.references.items():
        title = checks.titles["regressors"][int(name.split()[1])]
        reason = f"it has no row with {title}={level}, from which the other levels are measured"
        refuse(~among(np.logical_or, rows[name] == level), reason)
    if (bands := rows.get(UNUSED_BAND)) is not None:
        import pandas as pd

        codes, title = pd.factorize(bands)[0], checks.titles[UNUSED_BAND][0]
        reason = f"its rows are in several bands; give --band {title}, or --band none to join them"
        refuse(among(np.minimum, codes) < among(np.maximum, codes), reason)
    return reasons
