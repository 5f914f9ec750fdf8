"""The options that do not go together, each refused by name."""

import numpy as np

from carmajax.data.observations import Observations
from carmajax.data.rows import Rows
from carmajax.data.sample import Sample
from carmajax.estimators.specification import EXACT_METHODS, Specification
from carmajax.likelihood.series import require_points, require_suited
from carmajax.models.system import System


def has_windows(data: Observations | Rows) -> bool:
    return data.exposure is not None and bool(data.exposure.schedule.owners)


def _named(spec: Specification, data: Observations | Rows, system: System) -> list[str]:
    """The options that only the exact likelihood has."""
    used = {
        "window": has_windows(data),
        "group": spec.grouped,
        "initial": spec.initial != "stationary",
        "lags": spec.lags is not None,
        "inputs": system.response is not None,
        'jitter="full"': system.noise is not None,
        "jitter by labels": system.classes is not None,
        "cointegration": bool(system.conditioned),
    }
    return [name for name, x in used.items() if x]


def _require_one_trend(data: Observations, degree: int) -> None:
    differences = data.powers(data.extents, degree) - data.design(degree)[:, None, :degree]
    if np.any(
        abs(differences) * data.seen[..., None]
        > 1e-9 * np.ptp(data.times) ** np.arange(1, 1 + degree)
    ):
        raise ValueError(
            "trend needs the windows of one row to have the same middle, and for a curve the same "
            "width; give the values in long format, with band="
        )


def _lag_clash(spec: Specification, data: Observations | Rows) -> str:
    if spec.lags is None:
        return "a model with lags is fitted by fit with lags=(least, greatest), the range to search"
    if spec.starts is not None or spec.optimizer is not None:
        return "lags are searched on a grid, and take neither starts nor optimizer"
    if not spec.jitter and (data.seen & (data.errors == 0)).any():
        return (
            "lags need yerr or jitter=True: without noise, two values that a lag brings to one "
            "time would have to agree exactly"
        )
    return ""


def _require_inputs(
    data: Observations | Rows, model_names: tuple[str, ...], system: System
) -> None:
    if isinstance(data, Rows):
        raise ValueError("a compiled fit takes no inputs; use fit, fit_many or monte_carlo")
    names = tuple(x.name for x in data.courses)
    if not names or (model_names and names != model_names):
        raise ValueError(f"inputs has the columns {list(names)}, and not {list(model_names)}")
    for name in {x.name for x in system.parts or ()} & set(names):
        raise ValueError(f"an input and a component are both named {name!r}; rename one")


def _require_classes(data: Observations | Rows, expected: tuple[tuple[str, int], ...]) -> None:
    if isinstance(data, Rows) or data.classes is None:
        raise ValueError("a compiled fit takes no jitter by labels; use fit or fit_many")
    if expected and data.classes.names != tuple(name for name, _ in expected):
        raise ValueError(f"its classes are {list(data.classes.names)}, unlike the other series'")


def require_all_values(spec: Specification, user: str) -> None:
    if spec.method in ("robust", "indirect"):
        raise ValueError(
            f"{user} takes no fit by method={spec.method!r}, which sets the largest jumps aside as "
            'outliers; use method="qml", or give a driver such as levy.NIG(1, 0, 1) to forecast'
        )


def require_compatible(spec: Specification, data: Observations | Rows, system: System) -> None:
    named = _named(spec, data, system)
    if isinstance(spec.driver, str):
        require_all_values(spec, f"driver={spec.driver!r}")
    if spec.method == "non_gaussian" and spec.lags is not None:
        raise ValueError(
            'method="non_gaussian" takes no lags, for they have no derivative; use method="qml" '
            "with driver="
        )
    if spec.method not in EXACT_METHODS:
        if named:
            raise ValueError(f'method={spec.method!r} takes no {named[0]}; use "qml" or "reml"')
        system.require_stationary(f"method={spec.method!r}")
    require_suited(system, data.exposure is not None, spec.grouped, spec.initial)
    if system.unit_roots > 1 and spec.trend:
        raise ValueError("trend is not identified beside the diffuse slope of an integrated walk")
    if system.delays is not None and (clash := _lag_clash(spec, data)):
        raise ValueError(clash)
    if system.response is not None:
        _require_inputs(data, spec.inputs, system)
    if system.classes is not None:
        _require_classes(data, spec.classes)
    require_points(system, data.exposure and data.exposure.schedule)
    if spec.trend and isinstance(data, Observations) and data.windows is not None:
        _require_one_trend(data, spec.trend)


def require_options_met(spec: Specification, sample: Sample, parameters: int) -> None:
    """Those of `steady_state` and `cov_lags`. Gaps in traced data make the fit invalid instead."""
    alike = sample.on_stationary_path and sample.step is not None and sample.noise.ndim == 1
    if sample.limiting and not (alike and (sample.padding or sample.complete)):
        raise ValueError(
            "steady_state=True needs a stationary model, regular times, no missing values and "
            "constant yerr, and takes no window, group, initial, lags, inputs or full jitter; "
            "leave it out"
        )
    if (lags := spec.options.get("cov_lags")) is None:
        return
    if spec.cov_type != "sandwich" or spec.grouped:
        raise ValueError(
            'cov_lags is for cov_type="sandwich" without group: other errors use no autoregression'
        )
    rows = len(sample.values) if sample.padding else sample.nobs
    if lags > (most := rows // (2 * parameters + 2)):
        raise ValueError(
            f"cov_lags={lags} is too many for {rows} rows and {parameters} parameters, which "
            f"allow {most}"
        )
