"""Regressors as numbers. A category becomes a dummy for each of its levels but the first."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.types import Frame, Labelled, PandasSeries, Truth
from carmajax.core.validation import as_finite, as_real
from carmajax.data.inputs import plain
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import is_pandas


class Variable(NamedTuple):
    """One column as the user gave it."""

    name: str
    levels: tuple[str, ...] = ()  # of a category, as text

    @property
    def labels(self) -> list[str]:
        """Those of its columns of numbers."""
        return [f"{self.name}={x}" for x in self.levels[1:]] if self.levels else [self.name]


Variables = tuple[Variable, ...]


def labels_of(variables: Variables) -> tuple[str, ...]:
    return tuple(label for x in variables for label in x.labels)


def _as_frame(regressors: Labelled) -> Frame | None:
    """Return a table for labelled columns or for words, and None for bare numbers."""
    if isinstance(regressors, dict):
        raise TypeError("regressors cannot be a dict; give pd.DataFrame(regressors)")
    name, regressors = foreign.name_of(regressors), foreign.native(regressors)
    if not is_pandas(regressors, "DataFrame", "Series", "Categorical", "Index"):
        first = np.asarray(regressors[:1]) if isinstance(regressors, list | tuple) else regressors
        dtype = getattr(first, "dtype", None)
        if getattr(dtype, "kind", "f") not in "OUT":
            return None
    import pandas as pd

    if np.ndim(regressors) == 1:
        column = pd.Series(regressors, name=name)
        return column.to_frame(0 if column.name is None else column.name)
    return pd.DataFrame(regressors) if np.ndim(regressors) == 2 else None


def level_text(level: object) -> str:
    """So that 2 and 2.0 are one level, as they are when a table has a gap."""
    return str(level).removesuffix(".0") if isinstance(level, float) else str(level)


def _levels(column: PandasSeries, needed: np.ndarray) -> tuple[str, ...]:
    """Return those of a category or of words, and none for numbers."""
    import pandas as pd

    column = column[needed].dropna()
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = list(map(level_text, column.cat.remove_unused_categories().cat.categories))
    elif (
        column.dtype.kind != "O"
        or isinstance(column.dtype, pd.PeriodDtype)
        or not all(isinstance(x, str) for x in column.unique())
    ):
        return ()
    elif (words := pd.to_numeric(column, errors="coerce").isna()).mean() >= 0.5:
        levels = sorted(column.unique())
    elif words.any():
        raise ValueError(
            f"the regressor {column.name!r} holds {column[words].iloc[0]!r} among numbers; correct "
            'it, or if they are labels, use .astype("category")'
        )
    else:
        return ()
    if len(levels) < 2:
        raise ValueError(f"the regressor {column.name!r} has fewer than two levels; leave it out")
    return tuple(levels)


def _coded(column: PandasSeries, variable: Variable, needed: np.ndarray) -> np.ndarray:
    import pandas as pd

    if not variable.levels:
        return np.asarray(as_real(plain(column, "regressors"), "regressors"))[:, None]
    codes, distinct = pd.factorize(column)
    texts = list(map(level_text, distinct))
    places = np.append(pd.Index(variable.levels).get_indexer(texts), -1)[codes]
    if (unknown := (places < 0) & (codes >= 0) & needed).any():
        level = level_text(column[unknown].iloc[0])
        raise ValueError(
            f"the regressor {variable.name!r} has the level {level!r}, "
            f"which the fit lacks; it has {', '.join(variable.levels)}"
        )
    dummies = places[:, None] == np.arange(1, len(variable.levels))
    return np.where(places[:, None] < 0, np.nan, dummies)


def _in_order(frame: Frame, names: Sequence[str]) -> Frame:
    """Return a table's columns in the order of a fit's, unless either were only numbered."""
    given = list(map(str, frame.columns))
    if sorted(given) == sorted(names):
        return frame.iloc[:, [given.index(name) for name in names]]
    numbers = [str(j) for j in range(len(names))]
    if numbers not in (given, list(names)):
        raise ValueError(f"regressors has the columns {given}; the fit has {list(names)}")
    return frame


def require_count(known: Variables, count: int) -> None:
    if count != len(known):
        raise ValueError(
            f"the fit has {len(known)} regressor(s), but {count} were given; "
            "pass their values at the new times as regressors="
        )


def as_regressors(
    regressors: Labelled, rows: int, needed: Truth = True, known: Variables | None = None
) -> tuple[Float[np.ndarray, "n k"], Variables]:
    """Return a copy as numbers, coded as any `known` variables are.

    Rows that are not `needed` may hold NaN.
    """
    frame, needed = _as_frame(regressors), np.broadcast_to(needed, (rows,))
    values = as_real(foreign.native(regressors), "regressors") if frame is None else frame
    if values.ndim not in (1, 2) or len(values) != rows:
        shape = np.shape(foreign.native(regressors))
        raise ValueError(f"regressors must have shape ({rows},) or ({rows}, k), got {shape}")
    count = 1 if values.ndim == 1 else values.shape[1]
    if known is not None:
        require_count(known, count)
    if frame is None and not any(x.levels for x in known or ()):
        variables = known or tuple(Variable(str(j)) for j in range(count))
        values = np.array(values).reshape(rows, -1)
    else:
        import pandas as pd

        frame = pd.DataFrame(values) if frame is None else frame
        if known and np.ndim(foreign.native(regressors)) == 2:
            frame = _in_order(frame, [x.name for x in known])
        columns = [column for _, column in frame.items()]
        variables = known or tuple(Variable(str(x.name), _levels(x, needed)) for x in columns)
        values = np.hstack(
            [np.empty((rows, 0)), *(_coded(*x, needed) for x in zip(columns, variables))]
        )
    as_finite(np.where(np.isnan(values) & ~needed[:, None], 0.0, values), "regressors")
    return values, variables
