"""The checks of arguments that several public functions share."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from carmajax.core.arrays import backend, is_traced
from carmajax.core.types import ArrayLike, Key, Keywords, Labels, Optimizer
from carmajax.core.validation import (
    as_choice,
    as_count,
    as_finite,
    as_flag,
    as_real,
    as_seed,
    require_x64,
)
from carmajax.data.beyond.inputs import with_inputs
from carmajax.data.classes import labels_in
from carmajax.data.clock import has_unit, spans
from carmajax.data.exogenous.given import GivenInputs, as_inputs
from carmajax.data.observations import Observations
from carmajax.data.slopes import slope_names, with_slopes
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.specification import Specification, require_searchable
from carmajax.inference.sandwich import COV_TYPES
from carmajax.likelihood.series import INITIAL
from carmajax.models.base import Model, Structure, system_of
from carmajax.models.carma.forms import as_order
from carmajax.models.carma.model import CARMA
from carmajax.models.diagonal.model import DiagonalCARMA
from carmajax.models.mcarma.echelon import as_indices
from carmajax.models.mcarma.model import MCARMA, with_fewer_drivers
from carmajax.models.panel.model import with_levels
from carmajax.models.sums.names import Components, named_sum
from carmajax.models.sums.terms import NO_MEAN
from carmajax.models.system import System
from carmajax.models.wrappers.base import beneath_mean, series_count
from carmajax.models.wrappers.forced import Forced, require_receptive
from carmajax.models.wrappers.noise import with_noise
from carmajax.results.drivers import Driven, as_law
from carmajax.simulation.driver import Driver
from carmajax.svarma.model import SVARMA

# The variance of each slope between members, or only their names.
RandomSlopes = Mapping[str, ArrayLike] | Sequence[str]
_MOST_DEGREE = 5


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
        if not wanted and not model._system().unit_roots:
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
    trend: int = False,
    jitter: bool | str | Labels = False,
    fixed: Mapping[str, float] | None = None,
    method: str = "qml",
    cov_type: str = "sandwich",
    starts: int | None = None,
    optimizer: Optimizer | None = None,
    key: Key | None = None,
    periods: tuple[float, float] | None = None,
    components: Components | None = None,
    initial: str = "stationary",
    lags: tuple[float, float] | None = None,
    random_mean: bool = False,
    drivers: int | None = None,
    steady_state: bool = False,
    cov_lags: int | None = None,
    driver: Driven | None = None,
    factors: int | None = None,
    cointegration: int | None = None,
    inputs: GivenInputs | None = None,
    random_slopes: Sequence[str] | None = None,
    **options: Any,
) -> Specification:
    """Validate the keywords of `fit` that do not describe data."""
    require_x64()
    count = sum(x is not None for x in (order, indices, model, components))
    if cointegration is not None:
        if count > (components is not None):
            raise ValueError(
                "cointegration takes no order, indices or model; give any short-run dynamics as "
                "components="
            )
        if mean is True:
            raise ValueError(NO_MEAN)
        mean = False
    elif count != 1:
        raise ValueError(
            "give exactly one of order=(p, q), indices=(...), components=[...] and model=, or use "
            "select_order"
        )
    blank = not count
    added = _added(factors, cointegration, jitter, inputs, lags)
    added["slopes"], trend = slope_names(random_slopes), _degree(trend)
    if cointegration is not None or (model is not None and system_of(model).conditioned):
        if trend > 1 or added["slopes"]:
            raise ValueError("cointegration takes only a linear trend, and no random_slopes")
        added["drift"], trend = trend, False
    if components is not None:
        model, has_values = named_sum(components)
        if not has_values:
            require_searchable(len(model._system().dynamics))
        blank, mean = not has_values, not model._system().unit_roots if mean is None else mean
    if drivers is not None:
        if indices is None:
            raise ValueError("drivers needs indices=(...); a model has its own number of drivers")
        if as_count(drivers, "drivers") != len(as_indices(indices)):
            model, blank = with_fewer_drivers(as_indices(indices), drivers), True
            mean = True if mean is None else mean
    if lags is not None and (diagonal or indices is not None):
        raise ValueError("lags are of one process: give order, components or a model of one series")
    if as_flag(diagonal, "diagonal") and order is None:
        raise ValueError("diagonal=True needs order=(p, q)")
    if model is not None and second_order_system(model).unit_roots and mean is True:
        raise ValueError(NO_MEAN)
    law = None if driver is None else as_law(driver)
    if method == "indirect" and isinstance(law, Driver):  # that of its simulated paths
        options["driver"], law = law, None
    if method == "non_gaussian" and law is None:
        raise ValueError('method="non_gaussian" needs driver=, such as driver="nig"')
    unknown = sorted(set(options) - set(METHODS[as_choice(method, "method", METHODS)].options))
    if unknown:
        raise TypeError(f"unexpected keyword argument {unknown[0]!r} for method={method!r}")
    if as_flag(steady_state, "steady_state"):
        if method != "qml":
            raise ValueError(f'steady_state=True is a form of method="qml", not of {method!r}')
        options["steady_state"] = True
    if cov_lags is not None:
        options["cov_lags"] = as_count(cov_lags, "cov_lags", 0)
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise TypeError(
            f"optimizer must be an optax optimiser like optax.lbfgs(), got {optimizer!r}"
        )
    if not isinstance(fixed, Mapping | None):
        raise TypeError(f"fixed must be a dict from parameter names to values, got {fixed!r}")
    held = {name: float(as_finite(x, f"fixed[{name!r}]", ())) for name, x in (fixed or {}).items()}
    structure = None if model is None else model._structure()
    if model is None and count:
        structure = as_structure(order, indices, diagonal)
    return Specification(
        structure,
        model,
        _wants_mean(mean, model),
        trend,
        not (added["full_jitter"] or labels_in(jitter) is not None)
        and as_flag(jitter, "jitter", ', "full" or labels; give known errors as yerr'),
        held,
        method,
        as_choice(cov_type, "cov_type", COV_TYPES),
        None if starts is None else as_count(starts, "starts"),
        optimizer,
        as_seed(key),
        options,
        periods,
        initial=as_choice(initial, "initial", INITIAL),
        lags=lags,
        random_mean=as_flag(random_mean, "random_mean"),
        blank=blank,
        driver=law,
        widens=components is not None,
        **added,
    )


def _degree(trend: object) -> int:
    if isinstance(trend, bool | np.bool_):
        return bool(trend)
    if (degree := as_count(trend, "trend", 0)) > _MOST_DEGREE:
        raise ValueError(
            f"trend={degree} is above the degree {_MOST_DEGREE}; for a freer curve use the "
            'component "integrated"'
        )
    return degree if degree > 1 else bool(degree)


def _added(
    factors: object, cointegration: object, jitter: object, inputs: GivenInputs | None, lags: object
) -> Keywords:
    """The fields of a `Specification` that add to the model."""
    is_full = isinstance(jitter, str) and as_choice(jitter, "jitter", ["full"]) == "full"
    used = {"cointegration": cointegration, "factors": factors, "lags": lags}
    if len(named := [name for name, x in used.items() if x is not None]) > 1:
        raise ValueError(f"{named[0]} cannot be combined with {named[1]}; give one of the two")
    if lags is not None and (is_full or inputs is not None):
        raise ValueError(
            f"""lags cannot be combined with {'jitter="full"' if is_full else "inputs"}"""
        )
    if lags is not None and labels_in(jitter) is not None:
        raise ValueError("lags cannot be combined with jitter by labels; use jitter=True")
    causes = None if inputs is None else as_inputs(inputs)
    return {
        "factors": None if factors is None else as_count(factors, "factors"),
        "cointegration": None
        if cointegration is None
        else as_count(cointegration, "cointegration", 0),
        "full_jitter": is_full,
        "inputs": () if causes is None else causes._names,
        "response": 0 if causes is None else causes._order,
    }


def _with_gains(model: Model, given: GivenInputs | None) -> Model:
    if given is None:
        return model
    inputs, size = as_inputs(given), series_count(model)
    if inputs.gain is None or (inputs._order and np.ndim(inputs.response) == 0):  # type: ignore[arg-type]
        raise ValueError(
            "here inputs need their gain, and any response its coefficients: give a fit's .inputs, "
            "or cj.Inputs(table, gain=[...], response=[...])"
        )
    gain, response = as_finite(inputs.gain, "gain"), inputs.response
    gain = gain.reshape(-1, 1) if size == 1 and gain.ndim < 2 else gain
    if response is not None and (response := as_finite(response, "response")).ndim == 1:
        response = backend(response).tile(response, (size, 1))
    if not is_traced(model):
        require_receptive(model._system(), response is not None)
    process, mean = beneath_mean(model)
    return Forced(process, inputs._names, gain, response, mean)


def whole_model(
    model: Model,
    inputs: GivenInputs | None,
    jitter: ArrayLike | None,
    random_mean: ArrayLike | None,
    random_slopes: RandomSlopes | None,
    grouped: bool,
) -> Model:
    """For the functions that take the gains and the variances which `fit` estimates."""
    system_of(model)
    if structural(model) is not None and (inputs is not None or jitter is not None):
        raise ValueError("an SVARMA takes neither inputs nor jitter")
    return with_levels(
        with_noise(_with_gains(model, inputs), jitter), random_mean, grouped, random_slopes
    )


def _range(given: ArrayLike | None, name: str, time_unit: str | None) -> tuple[float, float] | None:
    """Two rising numbers in the data's unit of time."""
    if given is None:
        return None
    ends = list(given) if np.iterable(given) else []
    if time_unit is None and any(map(has_unit, ends)):
        raise ValueError(f"{name} has a unit, but the times have none; give numbers, or time_unit=")
    bounds, signed = as_real([spans(x, time_unit, name)[0] for x in ends], name), name == "lags"
    least, most = (-1e300, 1e300) if signed else (0, np.inf)
    if bounds.shape != (2,) or not least < bounds[0] < bounds[1] <= most:
        form = "(least, greatest), both finite" if signed else "(shortest, longest), both positive"
        raise ValueError(f"{name} must be {form}; got {given!r}")
    return float(bounds[0]), float(bounds[1])


def on_clock(
    spec: Specification, time_unit: str | None, grouped: bool = False, exact: bool = False
) -> Specification:
    """For data with this unit of time: a panel if `grouped`, and without `yerr` if `exact`."""
    if (spec.random_mean or spec.slopes) and not grouped:
        name = "random_mean" if spec.random_mean else "random_slopes"
        raise ValueError(f"{name} needs group=, which tells the members apart")
    # Without noise, shared factors have no likelihood.
    if spec.factors and exact and not (spec.full_jitter or spec.classes):
        spec = dataclasses.replace(spec, jitter=True)
    if spec.periods is None and spec.lags is None and not grouped:
        return spec
    periods, lags = (_range(getattr(spec, x), x, time_unit) for x in ("periods", "lags"))
    return dataclasses.replace(spec, periods=periods, lags=lags, grouped=grouped)


def with_classes(spec: Specification, data: Observations) -> Specification:
    if (classes := data.classes) is None:
        return spec
    return dataclasses.replace(spec, classes=tuple(zip(classes.names, classes.columns)))


def matched_up(
    spec: Specification, data: Observations, y: ArrayLike | None, inputs: GivenInputs | None
) -> tuple[Specification, Observations]:
    """Return each with what it has to know of the other."""
    data = with_inputs(with_slopes(data, spec.slopes), inputs, y)
    has_trend = "trend" in data.varying and "trend" not in data.regressor_labels
    if data.varying:  # the members' slopes vary about that of the panel
        spec = dataclasses.replace(spec, slopes=data.varying, trend=spec.trend or has_trend)
    kind = data.time_unit, data.members is not None, not data.errors.any()
    return on_clock(with_classes(spec, data), *kind), data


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


def slope_keywords(random_slopes: RandomSlopes | None, regressors: ArrayLike | None) -> Keywords:
    """Those of `blank_design`, where regressors only carry the members' slopes."""
    if random_slopes is None and regressors is not None:
        raise ValueError("here regressors only carry random_slopes; take any fixed part from y")
    return {"slopes": slope_names(random_slopes), "regressors": regressors} if random_slopes else {}
