"""Numbers like -99 or 9999, which stand for a missing value."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from carmajax.files.column import Column

_ROUND = (-100.0, -1000.0, -32767.0, -32768.0, -8888.0, -7777.0)
_HUGE = 1e20
# A value's distance from the others, in units of their range.
_FAR, _NEAR = 2.0, 0.5


class Suspects(NamedTuple):
    far: list[float]  # which stop the reading
    near: list[float]  # which get a note


def is_round(value: float, neighbour: float = 0.0) -> bool:
    """Whether a number is spelled like a placeholder, or is huge beside its neighbour."""
    digits = f"{abs(value):.7g}"
    nines = set(digits.replace(".", "")) == {"9"} or digits.endswith("9.999")
    nines = nines or f"{abs(value):.0f}" == "9" * 9
    huge = abs(value) >= max(_HUGE, 1e6 * abs(neighbour))
    return (nines and abs(value) >= 9) or value in _ROUND or huge


def round_ones(x: np.ndarray) -> list[float]:
    """Return the distinct finite numbers that are `is_round`, without spelling most of them."""
    x = x[np.isfinite(x) & (abs(x) > 1)]
    sixth_and_seventh = np.round(abs(x) / 10 ** (np.floor(np.log10(abs(x))) - 6)) % 100
    candidates = x[np.isin(sixth_and_seventh, (0, 90, 99)) | (abs(x) >= _HUGE)]
    return list(filter(is_round, np.unique(candidates).tolist()))


def _peeled(x: np.ndarray) -> tuple[list[float], float, float]:
    """Return the round values at either end, and the range of the others."""
    peeled, ends = [], []
    for extreme, beyond in ((np.fmin, np.greater), (np.fmax, np.less)):
        end = extreme.reduce(x)
        while is_round(end):
            following = extreme.reduce(x, where=beyond(x, end), initial=np.nan)
            if np.isnan(following) or not is_round(end, following):
                break
            peeled.append(float(end))
            end = following
        ends.append(end)
    return peeled, ends[0], ends[1]


def _repeated_ends(x: np.ndarray, low: float, high: float) -> list[float]:
    """Return those of the two extremes that repeat, and lie far from all the other values."""
    repeated = []
    for end, other in ((low, high), (high, low)):
        if np.count_nonzero(x == end) > 1 or end in (-1, 0):
            rest = x[(low <= x) & (x <= high) & (x != end)]
            following = rest.min() if end == low else rest.max()
            is_far = abs(following - end) > _FAR * abs(other - following) > 0
            repeated += [float(end)] * bool(is_far or end == low == -1 < 0 <= following)
    return repeated


def suspects(x: np.ndarray, are_values: bool) -> Suspects:
    """Return the values that may be placeholders. Times and error bars have no near ones."""
    peeled, low, high = _peeled(x)
    if not low < high or (len(x) < 10 and not np.any((low < x) & (x < high))):
        return Suspects([], [])
    far, near = [], []
    for value in peeled:
        gap = max(low - value, value - high) / (high - low)
        # No measurement takes the same odd value again and again.
        is_run = np.count_nonzero(x == value) > 2 and gap > (0.1 if value <= -99 else _NEAR)
        if gap > _FAR or (value <= -99 and low >= 0) or is_run:
            far.append(value)
        elif gap > _NEAR or value < 0 <= low:
            near.append(value)
    return Suspects(far, near + _repeated_ends(x, low, high) if are_values and len(x) >= 10 else [])


def _shortest(value: float) -> str:
    """Return 99.99 for what a file in single precision holds as 99.98999786."""
    is_single = abs(value) < 1e20 and float(np.float32(value)) == value
    return str(np.float32(value) if is_single and value % 1 else value).removesuffix(".0")


def _options(known: Sequence[str], marks: list[float]) -> str:
    texts = [*known, *(_shortest(x) for x in marks)]
    return " ".join(f"--missing={shlex.quote(text)}" for text in texts)


def advice(known: Sequence[str], far: list[float]) -> str:
    """Return the end of a sentence about a value that is `far`, given the marks already `known`."""
    return (
        f"probably a placeholder; give {_options(known, far)} to leave such values out, or add "
        "--missing none to keep them"
    )


def check(column: Column, x: np.ndarray, are_values: bool, notes: list[str]) -> None:
    """Stop at a placeholder that lies far from the rest; note a nearer one."""
    known = column.spelling.missing
    if "none" in known:
        return
    is_catalogue = column.spelling.faults is not None
    far, near = suspects(np.where(np.isinf(x), np.nan, x) if is_catalogue else x, are_values)
    if far and not is_catalogue:  # whose objects are judged one by one
        raise column.fault(int(np.argmax(x == far[0])), advice(known, far))
    for value in near:
        notes.append(
            f"{np.count_nonzero(x == value)} value(s) of {value:g} in {column.label} are kept, but "
            f"may mean missing; {_options(known, [value])} leaves them out"
        )
