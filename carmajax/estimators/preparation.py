"""A specification and observations, turned into a problem in standard units."""

from collections.abc import Collection, Sequence

import jax
import numpy as np

from carmajax.core.arrays import backend, constant, is_traced, to_host
from carmajax.core.compiled import compiled
from carmajax.core.lanes.lapack import lapack
from carmajax.core.types import Array
from carmajax.data.classes import require_filled
from carmajax.data.observations import Observations, require_distinct_times
from carmajax.data.rows import Rows
from carmajax.data.sample import Sample
from carmajax.data.slopes import require_variation
from carmajax.data.standard import TooFewObservations, require_informative, standardise
from carmajax.estimators.compatibility import has_windows, require_compatible, require_options_met
from carmajax.estimators.estimate import Naming
from carmajax.estimators.layout import Layout
from carmajax.estimators.methods.table import METHODS
from carmajax.estimators.problem import Problem
from carmajax.estimators.remedies import remedies_of
from carmajax.estimators.specification import Specification
from carmajax.linalg import masked
from carmajax.models.base import Model, system_of
from carmajax.models.cadence import Rates, Units
from carmajax.models.coordinates import Coordinates
from carmajax.models.natural import NaturalCoordinates
from carmajax.models.parameters import column_names
from carmajax.models.system import System, require_columns, require_whole_steps


@compiled
def _mean_slopes(model: Model) -> Array:
    return jax.jacfwd(lambda x: model.with_params(x)._system().mean)(model.params)


def _level_steps(template: Model, units: Units) -> Array | float:
    """A parameter of a model's own mean must be able to cross the data, even from zero."""
    if template._space().mean is None:
        return 1.0
    slopes = constant(to_host(_mean_slopes(template)))
    xp = backend(slopes, units)
    reach = xp.abs(slopes / constant(units.scale)[:, None]).max(axis=0)
    return 1 / xp.where(reach > 0, reach, 1.0)


def _natural(
    spec: Specification, template: Model, family: Coordinates | None, units: Units
) -> NaturalCoordinates:
    if family is None:
        given = to_host(spec.process(len(units.scale)).params)
        given = template._completed(given, units.scale)
        given = backend(given).abs(given)
        # The user's own values are the only guide to the size of each parameter.
        typical = backend(given, units).where(given > 0, 0.3 * given, _level_steps(template, units))
    else:
        generic = np.random.default_rng(0).uniform(0.3, 0.6, family.size)
        typical = 0.03 * abs(np.asarray(family.params(generic, units)))
    free = np.array([name not in spec.fixed for name in template.param_names])
    return NaturalCoordinates(template, typical * free)


def parameter_names(
    spec: Specification, template: Model, columns: int, regressors: Sequence[str]
) -> tuple[str | None, ...]:
    """Of `Layout.params`; None for a mean that the model lacks."""
    names: list[str | None] = [*template.param_names]
    names += column_names("mean", columns) if spec.mean else [None] * columns
    slopes = [f"trend^{k}" if k > 1 else "trend" for k in range(1, 1 + spec.trend)]
    slopes += [f"beta[{label}]" for label in regressors]
    for name in [*slopes, *["jitter"] * spec.jitter]:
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
    return tuple(names)


def naming_of(spec: Specification, data: Observations | Rows) -> Naming:
    """`Naming.of` any problem with data of this kind."""
    columns = data.values.shape[-1]
    template = spec.template(columns)
    family = template._coordinates(Rates(0.0, np.inf, np.inf))
    sizes = (len(template.param_names), columns, spec.jitter)
    settings = (spec.fixed, spec.cov_type, (family and family.simpler_order) or ())
    names = parameter_names(spec, template, columns, data.regressor_labels)
    remedies = remedies_of(spec, system_of(template), has_windows(data))
    return Naming(template, names, *sizes, *settings, template._oscillates(), remedies)


def _regressors(
    data: Observations | Rows, trend: int, centred: bool
) -> tuple[Array | None, Array, Array]:
    """The regressors in standard units, with their centres and scales. Traced faults give NaN."""
    design = data.design(trend)
    if not design.shape[1]:
        return None, np.zeros(0), np.zeros(0)
    xp, fixed = backend(design), constant(design)
    used = xp.any(data.seen, axis=1)
    centre = xp.asarray(masked.mean(fixed, used) * centred)
    scale = xp.sqrt(masked.mean((fixed - centre[None]) ** 2, used))
    faulty = xp.any(scale <= 1e-14 * abs(centre))
    standard = (design - centre[None]) / xp.where(faulty, 1.0, scale)[None]
    faulty |= lapack(xp.linalg.matrix_rank, constant(standard) * used[:, None], tol=1e-8) < len(
        scale
    )
    if not is_traced(faulty) and faulty:
        raise ValueError(
            "the regressors are collinear with each other, the trend or the mean; drop one "
            "(a constant column is not needed)"
        )
    return xp.where(faulty, np.nan, standard), centre, scale


def _extras(sample: Sample, layout: Layout, held: Array, mean: Array) -> Array:
    """Start values for the mean, slopes and jitter; `held` has the fixed ones, else NaN."""
    _, _, held_slopes, held_jitter = layout.split(held)
    if np.any(held_jitter < 0):
        raise ValueError("a fixed jitter is a variance, and cannot be negative")
    xp, scale, parts = backend(sample.values), layout.units.scale, [mean]
    columns = list(zip(constant(sample.values).T, sample.seen.T))
    if (design := constant(sample.regressors)) is not None:
        fits = [
            lapack(xp.linalg.lstsq, design * x[:, None], xp.where(x, y, 0.0))[0] for y, x in columns
        ]
        given = held_slopes * layout.regressor_scale[:, None] / scale[None]
        parts.append(xp.where(np.isnan(held_slopes), xp.stack(fits, axis=1), given).ravel())
    if layout.jitter:
        present = (masked.compacted(y, seen) for y, seen in columns)
        sizes = xp.stack([masked.median(abs(xp.diff(y)), kept[1:], 20) for y, kept in present])
        parts.append(
            xp.where(np.isnan(held_jitter), 0.3 * sizes + 1e-6, np.sqrt(held_jitter) / scale)
        )
    return xp.concatenate(parts)


def _require_more_than_the_start(
    data: Observations, system: System, initial: str, parameters: int
) -> None:
    """A start that is diffuse, or is conditioned on, takes up each member's first values."""
    taken = {"conditional": data.values.shape[1], "free": len(system.dynamics)}
    if not (each := taken.get(initial, len(system.flat_labels))):
        return
    counts = data.seen.sum(axis=1)
    counts = counts.sum() if data.members is None else np.bincount(data.members.codes, counts)
    if (left := int(np.maximum(counts - each, 0).sum())) < parameters + 2:
        raise TooFewObservations(
            f"too few observations: the start leaves {left} value(s), and fitting {parameters} "
            f"parameters needs at least {parameters + 2}"
        )


def _require_enough_states(data: Observations, system: System) -> None:
    """Factors tie the series to each other exactly, which only noise can loosen."""
    exact = (data.seen & (data.errors == 0)).sum(axis=1).max()
    if system.delays is None and exact > len(system.dynamics):
        raise ValueError(
            "the series share fewer factors than a row has values, so they need noise: give yerr, "
            "or jitter=True"
        )


def _require_active_inputs(data: Observations, fixed: Collection[str]) -> None:
    if data.feed is None:
        return
    for course, levels in zip(data.courses, data.feed.levels.T):
        is_held = set(column_names(f"gain[{course.name}]", data.values.shape[1])) <= set(fixed)
        if not (is_held or levels.any() or course.hold == "linear" and course.values.any()):
            raise ValueError(
                f"the input {course.name!r} is zero up to the last value, so the data show no "
                "gain; leave it out"
            )


def make_problem(spec: Specification, data: Observations | Rows) -> Problem:
    """Check that the specification suits the data, and standardise both.

    Of traced `Rows` only the shapes can be checked; `is_informative` stands for the rest.
    """
    rows, columns = data.values.shape
    if columns > max(rows, 20):
        raise ValueError(
            f"y has {rows} row(s) and {columns} columns, but needs one row for each time; "
            "transpose it, or use fit_many for separate series"
        )
    template = spec.template(columns)
    system = system_of(template)
    require_columns(system, columns)
    require_compatible(spec, data, system)
    oscillates = template._oscillates()
    if spec.periods and not oscillates:
        raise ValueError("periods= needs a continuous-time model that can oscillate, as from p = 2")
    names = parameter_names(spec, template, columns, data.regressor_labels)
    size = len(template.param_names)
    held = np.array([spec.fixed.get(name, np.nan) if name else 0.0 for name in names])
    free = np.isnan(held)
    if isinstance(data, Observations):
        require_whole_steps(system, data.steps, "dt or t")
        _require_more_than_the_start(data, system, spec.start, int(free.sum()))
        require_informative(data, int(free.sum()), noise=bool(data.errors.any()))
        _require_active_inputs(data, spec.fixed)
        require_variation(data)
        if data.classes is not None:
            require_filled(data.classes, data.seen, spec.fixed)
        elif not spec.jitter and system.noise is None:
            require_distinct_times(data)
            _require_enough_states(data, system)

    own_mean = slice(size, size + columns)
    # A model's own mean is measured from zero, so the layout's offsets the centring.
    inner = template._space().mean is not None
    # A diffuse level takes up any centring, as a mean does.
    centred = free[own_mean] | (system.has_own_levels and not inner)
    regressors, *regressor_units = _regressors(data, spec.trend, bool(centred.all()))
    sample, units = standardise(
        data,
        held[own_mean],
        centred | inner,
        regressors,
        continuous=system.continuous,
        robust=METHODS[spec.method].robust,
        oscillates=oscillates,
        periods=spec.periods,
        unfolded=spec.unfolded,
        exposure=data.events if spec.lags and isinstance(data, Observations) else data.exposure,
    )
    limiting = "steady_state" in spec.options
    sample = sample.replace(
        stationary=system.initial is None,
        initial=spec.start,
        limiting=limiting,
        robust=METHODS[spec.method].robust,
        closed_forms=system.has_closed_forms,
        has_extras=system.has_extras,
        classes=data.class_codes if system.classes is not None else None,  # type: ignore[union-attr]
        feed=data.feed.scaled(units.time) if system.response is not None else None,  # type: ignore[union-attr]
    )
    require_options_met(spec, sample, int(free.sum()))
    family = template._coordinates(sample.rates)
    coordinates = family or _natural(spec, template, None, units)
    layout = Layout(coordinates, units, regressor_units[0], regressor_units[1], spec.jitter)
    problem = Problem(
        sample,
        layout,
        template,
        _extras(sample, layout, held, -units.centre / units.scale * inner),
        free[size:],
        names,
        spec.fixed,
        starts=spec.starts,
        optimizer=spec.optimizer,
        seed=spec.seed,
        cov_type=spec.cov_type,
        options=spec.options,
        remedies=remedies_of(spec, system, has_windows(data)),
    ).primed()
    if family is not None and not free[:size].all():
        natural = _natural(spec, template, problem.family, units)
        problem = problem.with_coordinates(natural).replace(relaxed=problem.family)
    if spec.model is None or spec.blank:
        return problem
    process = spec.process(columns)
    given = to_host((process if spec.structure is None else spec.model).params)
    return problem.replace(guesses=(problem.completed(given[: len(process.param_names)]),))
