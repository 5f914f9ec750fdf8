"""The classes of measurement, such as instruments, that each have their own noise."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.core.types import Labels
from carmajax.data.labelled import foreign
from carmajax.data.regressors import level_text
from carmajax.models.parameters import column_names

# With fewer values, a class's variance runs to zero whenever the process can pass through them.
_FEWEST = 3


class Classes(NamedTuple):
    """A class is a label together with one of the series."""

    codes: Int[np.ndarray, "n d"]  # zero where there is no value
    names: tuple[str, ...]  # of their parameters
    columns: tuple[int, ...]

    def taken(self, rows: np.ndarray | slice) -> "Classes":
        return self._replace(codes=self.codes[rows])

    def like(self, known: "Classes", seen: Bool[np.ndarray, "n d"]) -> "Classes":
        """Return the same entries, coded as the known classes are."""
        places = np.array([place_of(known, name) for name in self.names], dtype=int)
        return known._replace(codes=np.append(places, 0)[self.codes] * seen)


def place_of(classes: Classes, name: str) -> int:
    if name not in classes.names:
        raise ValueError(f"the fit has no {name}; it has {', '.join(classes.names)}")
    return classes.names.index(name)


def labels_in(jitter: object) -> Labels | None:
    """Return `jitter` if it holds labels, and is not one of its flags."""
    return jitter if np.iterable(jitter) and not isinstance(jitter, str) else None  # type: ignore[return-value]


def numbered(labels: Labels, rows: int) -> tuple[Float[np.ndarray, " n"], list[str]]:
    """Return each row's number from one on, or zero where it has no label; and their texts."""
    import pandas as pd

    labels = foreign.native(labels)
    if np.ndim(labels) != 1 or len(labels) != rows:
        raise ValueError(
            f'jitter must be True, "full", or a label for each of the {rows} rows; give known '
            "errors as yerr"
        )
    column = (
        labels if isinstance(labels, pd.Series | pd.Categorical) else np.asarray(labels, object)
    )
    codes, distinct = pd.factorize(column, sort=True)
    return 1.0 + codes, list(map(level_text, distinct))


def classes_of(numbers: np.ndarray, texts: list[str], seen: Bool[np.ndarray, "n d"]) -> Classes:
    """Return those that the values have, from the `numbered` labels of rows or of entries."""
    size = seen.shape[1]
    numbers = np.broadcast_to(numbers.reshape(len(seen), -1), seen.shape).astype(int)
    if (numbers[seen] == 0).any():
        raise ValueError("jitter has no label for some values; label or drop those rows")
    keys = (numbers - 1) * size + np.arange(size)[None]
    present = np.unique(keys[seen])
    names = [name for text in texts for name in column_names(f"jitter[{text}]", size)]
    codes = np.searchsorted(present, keys) * seen
    return Classes(codes, tuple(names[k] for k in present), tuple((present % size).tolist()))


def require_filled(
    classes: Classes, seen: Bool[np.ndarray, "n d"], fixed: dict[str, float]
) -> None:
    counts = np.bincount(classes.codes[seen], minlength=len(classes.names))
    for name, count in zip(classes.names, counts):
        if count < _FEWEST and name not in fixed:
            raise ValueError(
                f"{name} has too few rows: {count}, where a variance needs at least {_FEWEST}; "
                "merge that class with another, or hold it by fixed=; known errors go in yerr"
            )
