"""Inputs as users give them."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from carmajax.core.types import ArrayLike, Frame, Labelled, PandasSeries
from carmajax.core.validation import as_choice, as_count, as_finite
from carmajax.data.exogenous.courses import HOLDS
from carmajax.data.labelled import foreign
from carmajax.data.labelled.calendar import is_pandas

_MOST_ORDER = 6


def _columns(values: Labelled) -> list[tuple[object, PandasSeries]]:
    import pandas as pd

    if isinstance(values, Mapping):
        entries = [(name, _columns(x)) for name, x in values.items()]
        if any(len(x) != 1 for _, x in entries):
            raise ValueError("each entry of a dict of inputs must be one series")
        return [(name, x[0][1]) for name, x in entries]
    name, values = foreign.name_of(values), foreign.native(values)
    if is_pandas(values, "DataFrame"):
        return list(values.items())
    if np.ndim(values) not in (1, 2):
        raise ValueError(
            "inputs must be a table indexed by its own times, or an array with a row for each of y"
        )
    if np.ndim(values) == 2:
        return list(pd.DataFrame(np.asarray(values)).items())
    column = values if is_pandas(values, "Series") else pd.Series(np.asarray(values), name=name)
    return [(0 if column.name is None else column.name, column)]


@dataclasses.dataclass(frozen=True, eq=False)
class Inputs:
    """Known causes u(t), such as rain or doses, whose effect builds up and dies away.

    The series gain ∫ g(s) u(t - s) ds, for an impulse response g whose integral is the "gain": the
    final response to a lasting unit input. Before its first time an input is zero.

    Args:
        values: a table or series indexed by its own times or dates, and in a panel by members too;
            a dict of such series; or an array with a row for each row of the data.
        response: None for the model's own dynamics, which the inputs then enter as the driver does.
            An order p gives each series a response of its own, gain a_p / (z^p + a_1 z^(p-1) + ...
            + a_p). To simulate, give those coefficients: (p,) or (d, p).
        hold: "step" (a value holds until the next, and the last for one usual step), "linear", or
            "impulse" (a dose, which acts after its time); or a dict with one for each input.
        gain: (q,) or (q, d), for `simulate`, `loglik` and `monte_carlo`. A fit estimates it.

    >>> dose = cj.Inputs([10.0, 0.0, 0.0], hold="impulse", gain=[2.0])
    >>> path = cj.simulate(cj.CARMA([0.5], [1e-9]), 3, inputs=dose, key=0)
    >>> [round(x, 3) for x in path.tolist()[1:]]
    [6.065, 3.679]
    """

    values: Labelled | Mapping[str, Labelled] | Frame
    _: dataclasses.KW_ONLY
    response: int | ArrayLike | None = None
    hold: str | Mapping[str, str] = "step"
    gain: ArrayLike | None = None

    def __post_init__(self) -> None:
        names = self._names
        if not names:
            raise ValueError("inputs is empty: it has no column")
        if len(set(names)) < len(names):
            raise ValueError(f"inputs has the columns {list(names)}; give each a name of its own")
        if isinstance(self.hold, Mapping) and set(map(str, self.hold)) != set(names):
            raise ValueError(f"hold has the names {list(self.hold)}; the inputs are {list(names)}")
        for hold in self._holds:
            as_choice(hold, "hold", HOLDS)
        if self._order > _MOST_ORDER:
            raise ValueError(f"response has the order {self._order}; the most is {_MOST_ORDER}")

    @property
    def _columns(self) -> dict[str, PandasSeries]:
        return {str(name): x for name, x in _columns(self.values)}

    @property
    def _names(self) -> tuple[str, ...]:
        return tuple(str(name) for name, _ in _columns(self.values))

    @property
    def _holds(self) -> list[str]:
        if not isinstance(self.hold, Mapping):
            return [self.hold] * len(self._names)
        return [{str(k): x for k, x in self.hold.items()}[name] for name in self._names]

    @property
    def _order(self) -> int:
        """That of the response, or zero for the model's own dynamics."""
        if self.response is None:
            return 0
        if np.ndim(self.response) == 0:  # type: ignore[arg-type]
            return as_count(self.response, "response")
        return as_finite(self.response, "response", (None, None)).shape[1]

    def __repr__(self) -> str:
        response, gain = (np.asarray(x).tolist() for x in (self.response, self.gain))
        return f"Inputs({list(self._names)}, response={response}, hold={self.hold!r}, gain={gain})"


# What `inputs=` takes.
GivenInputs = Inputs | Labelled | Mapping[str, Labelled] | Frame


def as_inputs(given: GivenInputs) -> Inputs:
    return given if isinstance(given, Inputs) else Inputs(given)
