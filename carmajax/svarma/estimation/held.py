"""What `fixed=` and the tests hold, from names to places."""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from carmajax.core.validation import as_finite
from carmajax.models.parameters import column_names

# "recursive", or values by name.
Restrictions = str | Mapping[str, float]
Entries = dict[tuple[int, int], float]


def slope_names(p: int, q: int, size: int, regressors: Sequence[str]) -> np.ndarray:
    """In the shape of `Point.slopes`. The intercept has no name."""
    lags = [f"{kind}{h + 1}" for kind, count in (("ar", p), ("ma", q)) for h in range(count)]
    columns = [[""] * size, *(column_names(x, size) for x in regressors)]
    columns += [[f"{x}[{i},{j}]" for i in range(size)] for x in lags for j in range(size)]
    return np.array(columns, dtype=object).T


def entries_of(kind: str, values: Mapping[str, float] | None) -> Entries:
    """Those of one matrix, by position."""
    matches = ((re.fullmatch(rf"{kind}\[(\d+),(\d+)\]", k), x) for k, x in (values or {}).items())
    return {(int(match[1]), int(match[2])): x for match, x in matches if match}


def by_name(value: object, size: int, name: str) -> dict[str, float]:
    if isinstance(value, str) and value == "recursive":
        return {f"B[{i},{j}]": 0.0 for i in range(size) for j in range(i + 1, size)}
    if not isinstance(value, Mapping):
        raise TypeError(
            f"{name} must be 'recursive' or a dict such as {{'B[0,1]': 0.0}}, got {value!r}"
        )
    return {
        re.sub(r"^(\w+\[\d+,) (\d+\])$", r"\1\2", str(key)): float(
            as_finite(number, f"{name}[{key!r}]", ())
        )
        for key, number in value.items()
    }


def as_restrictions(
    value: object, slopes: np.ndarray, name: str
) -> tuple[Entries, dict[str, float]]:
    """Entries of B by position, and all else by name. `slopes` are the `slope_names`."""
    size, known = len(slopes), set(slopes[:, 1:].ravel())
    values = by_name(value, size, name)
    mixing = {f"B[{i},{j}]" for i, j in np.ndindex(size, size) if i != j}
    known |= {f"long_run[{i},{j}]" for i, j in np.ndindex(size, size)}
    for key in values:
        if key not in known | mixing:
            raise ValueError(
                f"{name} may hold entries of B off its diagonal, of long_run, of the model's AR "
                "and MA matrices, and slopes, such as 'B[0,1]', 'long_run[0,1]' or 'ar1[0,1]', "
                f"with indices below {size}; got {key!r}"
            )
    return entries_of("B", values), {k: x for k, x in values.items() if k not in mixing}


def solved_entries(
    long_run: Entries, fixed: Entries, size: int
) -> tuple[tuple[int, int, int], ...] | None:
    """See `Form.solved`. An entry's own row is best, for a series usually responds to itself."""
    # A scale can set a shock's effect on its own series, unless that is zero.
    taken, solved = {*fixed, *((j, j) for j in range(size) if not long_run.get((j, j)))}, []
    for i, j in sorted(long_run, key=lambda entry: (entry in taken, entry)):
        if (k := next((k for k in (i, *range(size)) if (k, j) not in taken), None)) is None:
            raise ValueError(
                f"long_run[{i},{j}] is one restriction too many for shock {j}, which can take "
                f"{size - 1} on B and long_run together (Gaussian shocks have a recursive B, "
                "unless the fit has others)"
            )
        taken.add((k, j))
        solved.append((i, j, k))
    return tuple(solved) or None
