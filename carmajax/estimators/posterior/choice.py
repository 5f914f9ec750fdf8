"""The priors of a fit: the user's, and defaults from the times and the spread of the data."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from carmajax.core.arrays import to_host
from carmajax.estimators.posterior.chart import Chart, Mode
from carmajax.estimators.problem import Problem
from carmajax.inference.priors import LogUniform, Normal, PowerLaw, Prior, Uniform, quantiles
from carmajax.models.features import Feature, listed

# A default reaches so far beyond the span of the data, and below a short step.
_SPANS, _STEPS = 100.0, 10.0
_LEAST = {"amplitude": 0.0, "time_scale": 0.0, "period": 0.0, "quality": 0.5, "jitter": 0.0}


class Choice(NamedTuple):
    priors: dict[str, Prior]  # in the order of the chart's variables
    chart: Chart


def _features(problem: Problem, z: np.ndarray) -> list[Feature]:
    layout = problem.layout
    size = layout.coordinates.decomposed(z[: layout.coordinates.size])[0] * layout.units.scale
    return list(listed(np.asarray(size), np.asarray(layout.poles(z)) / layout.units.time))


def _by_mode(features: list[Feature], given: Mapping[str, Prior]) -> list[list[Feature]]:
    """Two of an oscillation's three features give the third; the user's come first."""
    modes = []
    for place in dict.fromkeys(x.place for x in features[1:]):
        of_mode = [x for x in features[1:] if x.place == place]
        if len(of_mode) == sum(x.name in given for x in of_mode) == 3:
            raise ValueError(f"give priors for only two of {', '.join(x.name for x in of_mode)}")
        rank = {"period": 0, "time_scale": 1, "quality": 2}
        chosen = sorted(of_mode, key=lambda x: (x.name not in given, rank[x.kind]))[:2]
        modes.append([x for x in of_mode if x in chosen])
    return modes


def _shortest_period(problem: Problem) -> float:
    cadence = problem.sample.cadence
    return float(2 * np.pi * problem.layout.units.time / cadence.rates.nyquist)


def _default(problem: Problem, feature: Feature, first: bool) -> Prior:
    cadence, (time, _, scale) = problem.sample.cadence, problem.layout.units
    span, short = float(time * cadence.span), float(time * cadence.short)
    if feature.kind == "amplitude":
        return LogUniform(float(scale[0]) / 1e3, float(scale[0]) * 1e3)
    if feature.kind == "period":
        lowest, highest = (float(x / time) for x in cadence.band[:2])
        longest = 2 * np.pi / max(lowest, 2 * np.pi / (10 * span))
        return LogUniform(max(2 * np.pi / highest, _shortest_period(problem)), longest)
    if first and not feature.pole.imag:
        # With a flat mean the likelihood levels off at long time scales, where this law thins out.
        return PowerLaw(short / _STEPS, _SPANS * span, -0.5)
    return LogUniform(short / _STEPS, _SPANS * span)


def variables(problem: Problem, z: np.ndarray, names: list[str]) -> list[float] | None:
    """Their values at z; None if that model has other features."""
    layout = problem.layout
    free = np.array(problem.arrays.free)
    size = problem.layout.coordinates.size
    last = size + len(problem.arrays.flat)
    jitter = list(np.asarray(layout.params(z))[last:][free[last:]])
    if not layout.coordinates.has_features:
        return [*z[:size][free[:size]], *jitter]
    known = {x.name: x.value for x in _features(problem, z)}
    values = [
        known.get(name) for name in names if name.partition("[")[0] in _LEAST.keys() - {"jitter"}
    ]
    shape = layout.coordinates.decomposed(z[:size])[1]
    return None if None in values else [*values, *shape, *jitter]  # type: ignore[list-item]


def _check(problem: Problem, name: str, prior: object, known: list[str]) -> None:
    if name not in known:
        takes = f"this fit takes {', '.join(known)}" if known else "this family takes none"
        raise ValueError(
            f"priors names {name!r}, but {takes}; a mean and slopes always have flat priors"
        )
    if not isinstance(prior, Prior):
        raise TypeError(f"priors[{name!r}] must be one of carmajax.priors, got {prior!r}")
    kind = name.partition("[")[0]
    if kind in _LEAST and (problem.layout.coordinates.has_features or kind == "jitter"):
        least = _shortest_period(problem) if kind == "period" else _LEAST[kind]
        lowest = quantiles(prior._code()[:, None], np.array([-np.inf if prior._bounded else -6.0]))
        if lowest[0] < least * (1 - 1e-9):
            raise ValueError(
                f"priors[{name!r}] reaches below {least:.4g}, the least that it can be with these "
                "times; use a law with a bound, such as LogUniform"
            )


def choose(problem: Problem, z: np.ndarray, given: Mapping[str, Prior]) -> Choice:
    coordinates, free = problem.layout.coordinates, np.array(problem.arrays.free)
    size, last = coordinates.size, coordinates.size + len(problem.arrays.flat)
    modes: tuple[Mode, ...] | None = None
    priors: dict[str, Prior] = {}
    if coordinates.has_features:
        features = _features(problem, z)
        chosen = _by_mode(features, given)
        modes = tuple(tuple(x.kind for x in mode) for mode in chosen)
        known = [x.name for x in features]
        for x in [features[0], *(x for mode in chosen for x in mode)]:
            priors[x.name] = given.get(x.name) or _default(problem, x, x.name == "time_scale")
        for j, (low, high) in enumerate(coordinates.shape_ranges):
            priors[f"shape[{j}]"] = Uniform(low, high)
    else:
        natural, steps = not coordinates.unit_free, np.asarray(problem.scales(z))
        for j in np.flatnonzero(free[:size]).tolist():
            name = str(problem.names[j]) if natural else f"coordinate[{j}]"
            priors[name] = Normal(z[j], (10 if natural else 4) * steps[j])
        known = list(priors) * natural
    for j, scale in zip(range(last, len(free)), problem.layout.units.scale):
        if free[j]:
            priors[name := str(problem.names[j])] = PowerLaw(0.0, 100 * scale**2, 0.5)
            known.append(name)
    for name, prior in given.items():
        _check(problem, name, prior, known)
    priors |= given
    if not priors:
        raise ValueError("the fit has only a mean or slopes, whose posterior is their normal law")
    ordered = any(name.startswith("time_scale") for name in given)
    codes = np.column_stack([x._code() for x in priors.values()])
    return Choice(priors, to_host(Chart(codes, z, np.asarray(1.0 * ordered), modes)))
