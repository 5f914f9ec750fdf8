"""The states of a fit."""

import dataclasses

import numpy as np
from jaxtyping import Float

from carmajax.core.types import Frame
from carmajax.core.validation import as_choice
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference.smoothing import KINDS, smoother
from carmajax.models.several.cointegrated import cointegrated_part
from carmajax.results.predictions.prediction import own_rows


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class States:
    """The law of the k states at each of the data's n rows, in their order; see `Fit.states`.

    Attributes:
        mean, std: (n, k), as tables with a column for each state. A state of which a diffuse start
            has told nothing yet has the mean NaN, and an infinite deviation.
        cov: (n, k, k).
        names: the k names.
    """

    mean: Frame
    std: Frame
    cov: Float[np.ndarray, "n k k"]
    names: list[str]

    def to_frame(self) -> Frame:
        """`mean` and `std` side by side."""
        import pandas as pd

        return pd.concat({"mean": self.mean, "std": self.std}, axis=1)

    def __repr__(self) -> str:
        return self.to_frame().to_string(max_rows=20, line_width=100, float_format="{:.6g}".format)


def states_of(fitted: FittedModel, kind: str) -> States:
    import pandas as pd

    data = fitted.data
    system = fitted.system
    smoothed = as_choice(kind, "kind", KINDS) == "smoothed"
    if system.delays is not None and not smoothed:
        raise ValueError(
            'with lags a later row shows an earlier state; only kind="smoothed" exists'
        )
    query = own_rows(data)
    if query.windows is not None:
        query = query._replace(times=query.windows[1].max(axis=1), windows=None)
    kept = dataclasses.replace(data, values=fitted.values)
    laws = smoother(system, fitted.spec.start, kept, query, fitted.noise, kind=kind)
    (mean, cov), names = laws.states(smoothed), fitted.estimate.model._state_names()
    std = np.sqrt(np.maximum(cov.diagonal(axis1=1, axis2=2), 0.0))
    return States(*(pd.DataFrame(x, query.labels, names) for x in (mean, std)), cov, names)  # type: ignore[call-arg]


def equilibrium_errors(fitted: FittedModel) -> Frame:
    """See `Fit.equilibrium_errors`."""
    model = fitted.estimate.model._shown()
    part = cointegrated_part(model)
    prefix = next((f"{name}." for name, x in model._components().items() if x is part), "")
    names = part._state_names()[: len(part.constant)]
    means = states_of(fitted, "smoothed").mean
    return means[[prefix + name for name in names]].set_axis(names, axis=1)
