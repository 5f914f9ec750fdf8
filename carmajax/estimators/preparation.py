"""A specification and observations, turned into a problem in standard units."""

import numpy as np

from carmajax.core.types import Array
from carmajax.data.observations import Observations, require_distinct_times
from carmajax.data.sample import Sample
from carmajax.data.standard import require_informative, standardise
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.problem import Problem
from carmajax.estimators.specification import Specification
from carmajax.models.base import Model, system_of
from carmajax.models.coordinates import Coordinates, Units
from carmajax.models.natural import NaturalCoordinates
from carmajax.models.parameters import column_names
from carmajax.models.system import require_columns, require_whole_steps


def _natural(
    spec: Specification, template: Model, family: Coordinates | None, units: Units
) -> NaturalCoordinates:
    given = abs(np.asarray(template.params))
    if family is None:
        # The user's own values are the only guide to the size of each parameter.
        typical = np.where(given > 0, 0.3 * given, 1.0)
    else:
        generic = np.random.default_rng(0).uniform(0.3, 0.6, family.size)
        typical = 0.03 * abs(np.asarray(family.params(generic, units)))  # type: ignore[arg-type]
    return NaturalCoordinates(
        template, typical * [name not in spec.fixed for name in template.param_names]
    )


def _names(spec: Specification, template: Model, data: Observations) -> list[str | None]:
    columns = data.values.shape[1]
    names: list[str | None] = [*template.param_names]
    names += column_names("mean", columns) if spec.mean else [None] * columns
    for name in [*data.regressor_names(spec.trend), *["jitter"] * spec.jitter]:
        names += column_names(name, columns)
    named = [name for name in names if name is not None]
    for name in named:
        if named.count(name) > 1:
            raise ValueError(f"two parameters are both named {name!r}; rename one")
    for name in spec.fixed:
        if name not in named:
            raise ValueError(f"fixed names {name!r}, but the parameters are {', '.join(named)}")
    if len(spec.fixed) == len(named):
        raise ValueError("fixed leaves no parameter to fit; use loglik to evaluate a model")
    return names


def _regressors(
    data: Observations, trend: bool, centred: bool
) -> tuple[np.ndarray | None, np.ndarray, np.ndarray]:
    """The regressors in standard units, with their centres and scales."""
    design = data.design(trend)
    if not design.shape[1]:
        return None, np.zeros(0), np.zeros(0)
    used = design[data.seen.any(axis=1)]
    centre = used.mean(axis=0) * centred
    scale = np.sqrt(np.mean((used - centre) ** 2, axis=0))
    constant = scale <= 1e-14 * abs(centre)
    if constant.any() or np.linalg.matrix_rank((used - centre) / scale, 1e-8) < len(scale):
        raise ValueError(
            "the regressors are collinear with each other, the trend or the mean; drop one "
            "(a constant column is not needed)"
        )
    return (design - centre) / scale, centre, scale


def _extras(sample: Sample, layout: Layout, held: Array, mean: Array) -> np.ndarray:
    """Start values for the mean, slopes and jitter; `held` has the fixed ones, else NaN."""
    scale = layout.units.scale
    slopes = np.zeros((len(layout.regressor_scale), len(scale)))
    jitter = np.zeros(len(scale) * layout.jitter)
    for j, (values, seen) in enumerate(zip(sample.values.T, sample.seen.T)):
        if sample.regressors is not None:
            slopes[:, j] = np.linalg.lstsq(sample.regressors[seen], values[seen])[0]
        if layout.jitter:
            jitter[j] = 0.3 * np.median(abs(np.diff(values[seen]))) + 1e-6
    _, _, held_slopes, held_jitter = layout.split(held)
    if np.any(held_jitter < 0):
        raise ValueError("a fixed jitter is a variance, and cannot be negative")
    slopes = np.where(
        np.isnan(held_slopes), slopes, held_slopes * layout.regressor_scale[:, None] / scale
    )
    jitter = np.where(np.isnan(held_jitter), jitter, np.sqrt(held_jitter) / scale[: len(jitter)])
    return np.concatenate([mean, slopes.ravel(), jitter])


def make_problem(spec: Specification, data: Observations) -> Problem:
    """Check that the specification suits the data, and standardise both."""
    rows, columns = data.values.shape
    if columns > max(rows, 20):
        raise ValueError(
            f"y has {rows} row(s) and {columns} columns, but needs one row for each time; "
            "transpose it, or use fit_many for separate series"
        )
    template = spec.template(columns)
    system = system_of(template)
    require_columns(system, columns)
    if spec.method != "qml":
        system.require_stationary()
    require_whole_steps(system, data.steps, "dt or t")
    names = _names(spec, template, data)
    size = len(template.param_names)
    held = np.array([spec.fixed.get(name, np.nan) if name else 0.0 for name in names])
    free = np.isnan(held)
    require_informative(data, int(free.sum()), noise=bool(data.errors.any()))
    if not spec.jitter:
        require_distinct_times(data)

    own_mean = slice(size, size + columns)
    regressors, *regressor_units = _regressors(data, spec.trend, bool(free[own_mean].all()))
    # A Parametric model's own mean is measured from zero, so the layout's offsets the centring.
    inner = template._space().mean is not None
    sample, units = standardise(
        data,
        held[own_mean],
        free[own_mean] | inner,
        regressors,
        continuous=system.continuous,
        robust=METHODS[spec.method].robust,
    )
    family = template._coordinates(sample.rates)
    constrained = family is None or not free[:size].all()
    coordinates = family if family and not constrained else _natural(spec, template, family, units)
    layout = Layout(coordinates, units, regressor_units[0], regressor_units[1], spec.jitter)
    return Problem(
        sample if system.initial is None else sample.replace(stationary=False),
        layout,
        template,
        _extras(sample, layout, held, -units.centre / units.scale * inner),
        free[size:],
        tuple(names),
        spec.fixed,
        () if spec.model is None else (np.asarray(spec.model.params)[:size],),
        family if constrained else None,
        spec.starts,
        spec.optimizer,
        spec.seed,
        spec.cov_type,
        spec.options,
    )
