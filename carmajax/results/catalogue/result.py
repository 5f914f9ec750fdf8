"""The result of `fit_many` with `by`."""

from collections.abc import Hashable, Iterator
from functools import cached_property
from numbers import Integral

import numpy as np

from carmajax.core.tasks import run
from carmajax.core.types import Arrow, Frame
from carmajax.files.catalogue.columns import LABEL, UNUSED_BAND, Rows, Selected
from carmajax.files.catalogue.output import Written, read_whole
from carmajax.files.catalogue.sources import Piece
from carmajax.results.catalogue.objects import FACTS, Recipe, members_of
from carmajax.results.catalogue.stream import Finished
from carmajax.results.fit import Fit
from carmajax.results.fits import spread_summary
from carmajax.results.text import Text


def _column(name: str, text: str) -> property:
    return property(lambda self: self._frame[name].to_numpy(), doc=text)


class CatalogueFits:
    """The fits of a catalogue's k objects, in the order of their labels.

    Only the table is kept, and it is read from `out` on first use. `result[label]` reads that
    object's rows again and gives its whole `Fit`, with its warnings in words.

    Attributes:
        time_unit: the unit of time, if the times have one.
        columns: the names of the catalogue's columns that were used, by their roles.
        notes: what was assumed or left out in reading them.
    """

    def __init__(
        self,
        finished: Finished,
        recipe: Recipe,
        source: list[Piece] | Rows,
        selected: Selected,
        notes: list[str],
    ) -> None:
        self._finished, self._recipe = finished, recipe
        self._source, self._selected = source, selected
        self.time_unit, self.notes = recipe.time_unit, notes
        self.columns = {k: x for k, x in recipe.titles.items() if x and k != UNUSED_BAND}

    @cached_property
    def _frame(self) -> Frame:
        results, schema = self._finished[:2]
        table: Arrow = read_whole(results, schema) if isinstance(results, Written) else results
        return table.to_pandas().set_index(schema.names[0])

    def to_frame(self) -> Frame:
        """The table, by label: estimates, "stderr[a1]" and so on, and the facts of each fit.

        "status" has the flags of `estimate`, and is 1 where "failure" gives a reason for no fit.
        A chosen order is in "p" and "q". What an object lacks is NaN.
        """
        return self._frame.copy()

    def features(self) -> Frame:
        """The columns that `features=True` added, with 95% intervals."""
        if not self._recipe.features:
            raise ValueError(
                "a catalogue's features are found in the same pass; give features=True"
            )
        return self._frame.iloc[:, self._frame.columns.get_loc(FACTS[-1]) :].copy()

    @property
    def labels(self) -> list[Hashable]:
        """The k labels, of the type that they had."""
        return self._frame.index.tolist()

    @property
    def param_names(self) -> list[str]:
        """The m names of the parameters that any object has."""
        names = self._finished.schema.names
        return [x for x in names if f"stderr[{x}]" in names]

    @property
    def params(self) -> np.ndarray:
        """(k, m)."""
        return self._frame[self.param_names].to_numpy(float)

    @property
    def stderr(self) -> np.ndarray:
        """(k, m)."""
        return self._frame[[f"stderr[{x}]" for x in self.param_names]].to_numpy(float)

    loglik, aic, aicc, bic = (_column(x, "(k,); NaN for an object that failed.") for x in FACTS[:4])
    converged = _column("converged", "(k,); False for an object that failed.")

    @property
    def failures(self) -> dict[Hashable, str]:
        """The reason for each object that has no fit, by its label."""
        return self._frame["failure"][self._frame["loglik"].isna()].to_dict()

    def __len__(self) -> int:
        return self._finished.objects

    def __contains__(self, label: Hashable) -> bool:
        return label in self._frame.index

    def __iter__(self) -> Iterator[Fit]:
        raise TypeError("a catalogue keeps no fits to go through; use to_frame(), or result[label]")

    def __getitem__(self, label: Hashable) -> Fit:
        import pyarrow as pa
        from pyarrow import compute

        if label not in self:
            raise KeyError(f"no object has the label {label!r}; the first is {self.labels[0]!r}")
        if np.isnan(self._frame.at[label, "loglik"]):
            raise ValueError(f"{label!r} has no fit: {self._frame.at[label, 'failure']}")
        source, kind = self._source, self._finished.schema[0].type
        if isinstance(source, Rows):
            parts = iter([source])
        else:
            parts = (x for piece in source for x in piece.rows(self._selected))
        wanted = pa.scalar(int(label) if isinstance(label, Integral) else label, kind)
        tables = (x.table.set_column(0, LABEL, x.table[LABEL].cast(kind)) for x in parts)
        rows = [x.filter(compute.equal(x[LABEL], wanted)) for x in tables]
        data = members_of(pa.concat_tables(rows, promote_options="permissive"), self._recipe)[1]
        return Fit(run(self._recipe.fitted(data[0])))

    def summary(self) -> Text:
        """The spread of the estimates over the objects, and the failures by kind."""
        facts = self.param_names, self.params, self.converged, self.failures
        return spread_summary(self._recipe.spec, *facts, self.time_unit, (), self.notes)

    def __repr__(self) -> str:
        _, _, count, failed, converged = self._finished
        return f"<Fits of {count} objects: {converged} converged, {failed} failed>"
