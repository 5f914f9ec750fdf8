"""The families that a saved fit can name, and models as plain records."""

from collections.abc import Callable

import numpy as np

from carmajax.core.types import Array, Record
from carmajax.models.base import Model
from carmajax.models.carma.model import CARMA
from carmajax.models.diagonal.model import DiagonalCARMA
from carmajax.models.lagged.model import Lagged
from carmajax.models.mcarma.model import MCARMA
from carmajax.models.panel.model import Panel
from carmajax.models.parametric.model import AppendedMean, Parametric
from carmajax.models.several.cointegrated import Cointegrated
from carmajax.models.several.correlated import Correlated
from carmajax.models.state_space.continuous import StateSpace
from carmajax.models.state_space.discrete import DiscreteStateSpace
from carmajax.models.sums.matern import Matern
from carmajax.models.sums.model import Sum
from carmajax.models.sums.seasonal import Seasonal
from carmajax.models.sums.terms import Cycle, Integrated, RandomWalk
from carmajax.models.wrappers.classes import Classed
from carmajax.models.wrappers.factors import Factors
from carmajax.models.wrappers.forced import Forced
from carmajax.models.wrappers.noise import Noisy

# A new family is a folder and an entry here.
FAMILIES: dict[str, type[Model]] = {
    x.__name__: x
    for x in (CARMA, DiagonalCARMA, MCARMA, StateSpace, DiscreteStateSpace)
    + (Sum, RandomWalk, Integrated, Cycle, Lagged, Panel)
    + (Correlated, Cointegrated, Factors, Forced, Noisy, Classed, Seasonal, Matern)
}


class WrongBuild(ValueError):
    """The user's function is at fault, not the file."""


def _packed(value: object) -> object:
    """A field, with any models in it as records. Names that the user chose are never keys."""
    if isinstance(value, dict):
        return {"names": list(value), "parts": list(map(_packed, value.values()))}
    if not isinstance(value, Model):
        return value
    if "parametric" in (record := model_record(value)):
        raise ValueError(
            f"cannot save a model with a {type(value).__name__} inside it, for code is never "
            "stored; make the whole model Parametric"
        )
    return record


def _unpacked(value: object) -> object:
    if not isinstance(value, dict):
        return value
    if "parts" in value:
        return dict(zip(value["names"], map(_unpacked, value["parts"]), strict=True))
    return FAMILIES[value["class"]](**{k: _unpacked(x) for k, x in value["fields"].items()})


def model_record(model: Model) -> Record:
    """Code is never stored: of a user's function or family, only its parameters and their model."""
    name = type(model).__name__
    if FAMILIES.get(name) is type(model):
        return {"class": name, "fields": {k: _packed(x) for k, x in model._saved().items()}}
    built, count = model._built(), len(model.param_names)
    if model._system().initial is not None and type(built) not in FAMILIES.values():
        raise ValueError(f"cannot save a {name}: it has no stationary state space form to store")
    if isinstance(model, Parametric) and isinstance(model.build, AppendedMean):
        count = model.build.count
    parametric = {"values": model.params, "names": model.param_names, "own": count}
    return {
        **model_record(model.state_space() if built is model else built),
        "parametric": parametric,
    }


def _numbers(model: Model) -> np.ndarray:
    system = model._system()
    extras = [np.ravel(x) for x in (system.initial, system.delays) if x is not None]
    return np.concatenate([model._space().params, *extras])


def restore_model(record: Record, build: Callable[[Array], Model] | None) -> Model:
    """The model of a record; for a user's function or family without `build`, what it built."""
    built = _unpacked(record)
    assert isinstance(built, Model)
    if build is None:
        return built
    if "parametric" not in record:
        raise WrongBuild("build= is only for a fit of a Parametric model")
    values, names, count = (record["parametric"][key] for key in ("values", "names", "own"))
    model = Parametric(build, values[:count], names[:count])
    model = model._with_mean(values[count:]) if count < len(values) else model
    ours, theirs = (_numbers(x) for x in (built, model))
    if ours.shape != theirs.shape or not np.allclose(ours, theirs, rtol=1e-9, atol=0):
        raise WrongBuild("build does not give the saved model; pass the function that was fitted")
    return model
