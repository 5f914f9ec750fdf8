"""What the user asked to fit, checked once, whatever data it is then applied to."""

import dataclasses
import zlib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from carmajax.estimators.methods import METHODS
from carmajax.inference.sandwich import COV_TYPES
from carmajax.linalg.arrays import as_count, as_finite, as_key, require_x64
from carmajax.models.base import Model, system_of
from carmajax.models.carma import CARMA, DiagonalCARMA
from carmajax.models.echelon import as_indices
from carmajax.models.mcarma import MCARMA
from carmajax.models.parametric import Parametric
from carmajax.models.svarma import structural
from carmajax.models.system import System


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    order: tuple[int, int] | None
    indices: tuple[int, ...] | None
    diagonal: bool
    model: Model | None
    mean: bool  # whether a mean is added to the dynamics; a Parametric model keeps its own
    trend: bool
    jitter: bool
    fixed: dict[str, float]
    method: str
    cov_type: str
    starts: int | None
    optimizer: Any
    seed: int
    options: dict[str, Any]


def as_order(order: Any) -> tuple[int, int]:
    if np.shape(order) != (2,):
        raise TypeError(f"order must be a pair (p, q), got {order!r}")
    p, q = as_count(order[0], "p in order"), as_count(order[1], "q in order", 0)
    if q >= p:
        raise ValueError(f"order (p, q) needs p > q in continuous time, got ({p}, {q})")
    return p, q


def as_flag(value: Any, name: str, hint: str = "") -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}{hint}")
    return bool(value)


def as_choice(value: Any, name: str, choices: Any) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")
    return value


def second_order_system(model: Any) -> System:
    """`system_of`, for functions that know nothing of a model but its mean and spectrum."""
    system = system_of(model)
    if structural(model) is not None:
        raise TypeError(
            "an SVARMA is identified by its shocks' densities, which this function ignores; "
            "use fit_svarma, or pass model.state_space() for its second-order properties"
        )
    return system


def as_seed(key: Any) -> int:
    """A seed for the start values, which are drawn on the host."""
    return 0 if key is None else zlib.crc32(np.asarray(jax.random.key_data(as_key(key))).tobytes())


def _wants_mean(mean: Any, model: Model | None) -> bool:
    has_mean = model is None or model._space().mean is not None
    hint = "; to hold it at a value, use fixed={'mean': value}"
    wanted = has_mean if mean is None else as_flag(mean, "mean", hint)
    if isinstance(model, Parametric) and has_mean:
        if not wanted:
            raise ValueError("mean=False, but the model's build function gives it a mean")
        return False
    return wanted


def specify(
    order: Any = None,
    *,
    indices: Any = None,
    diagonal: bool = False,
    model: Model | None = None,
    mean: bool | None = None,
    trend: bool = False,
    jitter: bool = False,
    fixed: Mapping[str, float] | None = None,
    method: str = "qml",
    cov_type: str = "sandwich",
    starts: int | None = None,
    optimizer: Any = None,
    key: Any = None,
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
        order = model.order if isinstance(model, CARMA | DiagonalCARMA) else None
        indices = model.indices if isinstance(model, MCARMA) else None
        diagonal = isinstance(model, DiagonalCARMA)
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
        None if order is None else as_order(order),
        None if indices is None else as_indices(indices),
        diagonal,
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
    )
