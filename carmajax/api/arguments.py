"""The checks of arguments that several front doors share."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from carmajax.core.types import Key, Optimizer
from carmajax.core.validation import (
    as_choice,
    as_count,
    as_finite,
    as_flag,
    as_real,
    as_seed,
    require_x64,
)
from carmajax.data.clock import has_unit, spans
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.specification import Specification
from carmajax.inference.sandwich import COV_TYPES
from carmajax.models.base import Model, Structure, system_of
from carmajax.models.carma.forms import as_order
from carmajax.models.carma.model import CARMA
from carmajax.models.diagonal.model import DiagonalCARMA
from carmajax.models.mcarma.echelon import as_indices
from carmajax.models.mcarma.model import MCARMA
from carmajax.models.system import System
from carmajax.svarma.model import SVARMA


def second_order_system(model: Model) -> System:
    """`system_of`, for functions that know nothing of a model but its mean and spectrum."""
    system = system_of(model)
    if structural(model) is not None:
        raise TypeError(
            "an SVARMA is identified by its shocks' densities, which this function ignores; "
            "use fit_svarma, or pass model.state_space() for its second-order properties"
        )
    return system


def _wants_mean(mean: object, model: Model | None) -> bool:
    has_mean = model is None or model._space().mean is not None
    hint = "; to hold it at a value, use fixed={'mean': value}"
    wanted = has_mean if mean is None else as_flag(mean, "mean", hint)
    if has_mean and model is not None and getattr(model, "mean", None) is None:
        if not wanted:
            raise ValueError("mean=False, but the model's build function gives it a mean")
        return False
    return wanted


def specify(
    order: Sequence[int] | None = None,
    *,
    indices: Sequence[int] | None = None,
    diagonal: bool = False,
    model: Model | None = None,
    mean: bool | None = None,
    trend: bool = False,
    jitter: bool = False,
    fixed: Mapping[str, float] | None = None,
    method: str = "qml",
    cov_type: str = "sandwich",
    starts: int | None = None,
    optimizer: Optimizer | None = None,
    key: Key | None = None,
    periods: Any = None,
    **options: Any,
) -> Specification:
    """Validate the keywords of `fit` that do not describe data."""
    require_x64()
    if sum(x is not None for x in (order, indices, model)) != 1:
        raise ValueError(
            "give exactly one of order=(p, q), indices=(...) and model=, or use select_order"
        )
    if as_flag(diagonal, "diagonal") and order is None:
        raise ValueError("diagonal=True needs order=(p, q)")
    if model is not None:
        second_order_system(model)
    unknown = sorted(set(options) - set(METHODS[as_choice(method, "method", METHODS)].options))
    if unknown:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r} for method={method!r}")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser like optax.lbfgs(), got {optimizer!r}"
        )
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f"fixed must be a dict from parameter names to values, got {fixed!r}")
    held = {name: float(as_finite(x, f"fixed[{name!r}]", ())) for name, x in (fixed or {}).items()}
    return Specification(
        as_structure(order, indices, diagonal) if model is None else model._structure(),
        model,
        _wants_mean(mean, model),
        as_flag(trend, "trend"),
        as_flag(jitter, "jitter", "; give known errors as yerr"),
        held,
        method,
        as_choice(cov_type, "cov_type", COV_TYPES),
        None if starts is None else as_count(starts, "starts"),
        optimizer,
        as_seed(key),
        options,
        periods,
    )


def on_clock(spec: Specification, time_unit: str | None) -> Specification:
    """With `periods` as two numbers in the data's unit of time."""
    if spec.periods is None:
        return spec
    ends = list(spec.periods) if np.iterable(spec.periods) else []
    if time_unit is None and any(map(has_unit, ends)):
        raise ValueError("periods has a unit, but the times have none; give numbers, or time_unit=")
    found = as_real([spans(x, time_unit, "periods")[0] for x in ends], "periods")
    if found.shape != (2,) or not 0 < found[0] < found[1]:
        raise ValueError(
            f"periods must be (shortest, longest), both positive; got {spec.periods!r}"
        )
    return dataclasses.replace(spec, periods=(float(found[0]), float(found[1])))


def structural(model: Model) -> SVARMA | None:
    """The SVARMA that a model is, or that it builds."""
    built = model._built()
    return built if isinstance(built, SVARMA) else None


def as_structure(
    order: Sequence[int] | None, indices: Sequence[int] | None, diagonal: bool
) -> Structure:
    """The family that the keywords of `fit` name."""
    if indices is not None:
        return Structure(MCARMA, as_indices(indices))
    return Structure(DiagonalCARMA if diagonal else CARMA, as_order(order))
