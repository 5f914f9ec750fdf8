"""The fit of a process with lags: a grid over each lag, finer where the likelihood is high."""

import dataclasses
from collections.abc import Callable

import numpy as np

from carmajax.core.tasks import Call, Task
from carmajax.data.observations import Observations
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.lags.profile import LagProfile
from carmajax.estimators.lags.scan import scan
from carmajax.estimators.problem import Problem
from carmajax.estimators.search.convergence import require_optima
from carmajax.estimators.search.settings import HARDLY, RIVALS
from carmajax.estimators.search.solution import Solution
from carmajax.estimators.specification import Specification
from carmajax.inference.wald import normal_quantile

_BATCH, _LEAST, _MOST = 16, 48, 20_000
# Lags that are this far behind the best are fitted again, from the best's other parameters.
_NEAR = 12.0
# A range is too narrow if so much of the likelihood lies in its outer twentieth.
_CROWDED = 0.1


def first_series(spec: Specification, data: Observations) -> tuple[Specification, Observations]:
    """The fit of the process to the first series alone, from which every search starts."""
    process = spec.template(data.values.shape[1]).process  # type: ignore[attr-defined]
    structure, rows = process._structure(), data.seen[:, 0]
    plain = dataclasses.replace(
        spec, lags=None, fixed={}, method="qml", mean=not process._system().unit_roots
    )
    plain = dataclasses.replace(plain, structure=structure, model=None if structure else process)
    errors = np.broadcast_to(data.errors, data.values.shape)
    alone = Observations(
        data.values[rows, :1],
        data.times[rows],
        errors[rows, :1],
        data.step if rows.all() else None,
        regressors=None if data.regressors is None else data.regressors[rows],
        variables=data.variables,
        trend_origin=data.trend_origin,
        windows=None if data.windows is None else data.windows[:, rows, :1],
    )
    return plain, alone


def holding_lags(problem: Problem, params: np.ndarray) -> Problem:
    """With any lags fixed at these values."""
    places = problem.family.lag_places
    held = {str(problem.names[j]): float(params[j]) for j in places}
    return problem.replace(fixed=held | problem.fixed) if held else problem


@dataclasses.dataclass(eq=False)
class _Sweep:
    """The best fit that is known at each value of one lag."""

    problem: Problem
    place: int
    moving: np.ndarray  # which coordinates do
    shown: np.ndarray  # which series count
    optima: dict[float, Solution] = dataclasses.field(default_factory=dict)

    @property
    def best(self) -> Solution:
        return min(self.optima.values(), key=lambda x: float(x.value))

    @property
    def profile(self) -> LagProfile:
        lags = sorted(self.optima)
        values = np.array([self.optima[x].value for x in lags])
        return LagProfile(np.array(lags), -self.problem.sample.nobs * values)

    def visit(self, lags: np.ndarray, z: np.ndarray, metric: np.ndarray | None) -> Task[None]:
        problem = self.problem
        scales = problem.scales(z) * self.moving
        unit = 1.0 if problem.relaxed else float(problem.layout.units.time)
        metric = np.diag(scales**2) if metric is None else metric
        shared = (problem.arrays, self.shown, scales, z, metric, np.asarray(self.place))
        batches = np.resize(lags, (-(-len(lags) // _BATCH), _BATCH))
        results = yield [Call(scan, (*shared, x / unit)) for x in batches]
        for lag, *fields in zip(lags.tolist(), *map(np.concatenate, zip(*results))):
            new = Solution._make(map(np.asarray, fields))
            if lag not in self.optima or new.value < self.optima[lag].value:
                self.optima[lag] = new

    def refine(self, lags: np.ndarray) -> Task[None]:
        return self.visit(lags, self.best.z, self.best.inverse_hessian)

    def cover(self, grid: np.ndarray, z: np.ndarray) -> Task[None]:
        """Every fit starts afresh, for a chain of warm starts can stay on a poor optimum."""
        yield from self.visit(grid[:: -(-len(grid) // _BATCH)], z, None)
        require_optima([x for x in self.optima.values() if np.isfinite(x.value)])
        yield from self.visit(grid, z, self.best.inverse_hessian)

    def sharpen(self) -> Task[None]:
        lags, logliks = self.profile
        yield from self.refine(lags[logliks > logliks.max() - _NEAR])
        for _ in range(4):
            lags, logliks = profile = self.profile
            best = int(logliks.argmax())
            around = np.linspace(lags[max(best - 1, 0)], lags[min(best + 1, len(lags) - 1)], 10)
            tails = np.interp(np.linspace(-0.01, 1.01, 24).clip(2e-3, 0.998), profile.shares, lags)
            yield from self.refine(np.concatenate([around[1:-1], tails]))


def _grid(problem: Problem, column: int, ends: tuple[float, float]) -> np.ndarray:
    """Half the usual step of the better sampled of the two series."""
    sample, time = problem.sample, float(problem.layout.units.time)
    steps = (np.diff(np.unique(sample.times[sample.seen[:, j]])) for j in (0, column))
    step = time * min(float(np.median(x)) for x in steps) / 2
    count = max(int(np.ceil((ends[1] - ends[0]) / step)) + 1, _LEAST)
    if count > _MOST:
        raise ValueError(
            f"lags spans {count:,} steps of {step:.3g}, half the usual one of the data, which is "
            f"over the limit of {_MOST:,}; narrow it"
        )
    return np.linspace(*ends, count)


def _sweeps(problem: Problem, ends: tuple[float, float], z: np.ndarray) -> Task[list[_Sweep]]:
    places = problem.family.lag_places
    columns, every = np.arange(1 + len(places)), np.arange(len(z))
    free = {j: 1 + j - places[0] for j in places if problem.names[j] not in problem.fixed}
    grids, sweeps = {j: _grid(problem, column, ends) for j, column in free.items()}, []
    for j, column in free.items() if len(free) > 1 else ():
        pair = _Sweep(problem, j, ~np.isin(every, places), np.isin(columns, [0, column]))
        yield from pair.cover(grids[j], z)
        z = np.where(np.isin(every, [j, j + len(places)]), pair.best.z, z)
    for j in free:
        sweeps.append(sweep := _Sweep(problem, j, every != j, columns >= 0))
        yield from sweep.cover(grids[j], z)
        if len(sweeps) > 1:
            sweep.optima[float(problem.layout.params(z)[j])] = sweeps[-2].best._replace(
                inverse_hessian=sweep.best.inverse_hessian
            )
        yield from sweep.sharpen()
        z = sweep.best.z
    for sweep in sweeps[:-1]:  # the last has moved the other lags too
        sweep.optima[float(problem.layout.params(z)[sweep.place])] = sweeps[-1].best
    return sweeps


def _warnings(name: str, profile: LagProfile) -> list[str]:
    lags, warnings = profile.lags, []
    inner = np.interp(lags[0] + np.ptp(lags) * np.array([0.05, 0.95]), lags, profile.shares)
    if max(inner[0], 1 - inner[1]) > _CROWDED or profile.logliks.argmax() in (0, len(lags) - 1):
        warnings.append(f"the likelihood of {name} is high at an end of the range; widen lags=")
    if rivals := profile.rivals(HARDLY)[:RIVALS]:
        values = ", ".join(f"{x:.4g}" for x in lags[rivals])
        warnings.append(f"the data hardly exclude {values} for {name}; see lag_profile and rivals")
    return warnings


def _with_profiles(fit: Estimate, sweeps: list[_Sweep]) -> Estimate:
    """A lag's standard error is such that ± 1.96 of it holds its 95% interval."""
    cov, free, rows, rivals = fit.cov.copy(), fit.free.copy(), [], []
    for sweep in sweeps:
        problem, j, profile = sweep.problem, sweep.place, sweep.profile
        reach = abs(profile.interval(0.95) - fit.params[j]).max()
        cov[j, j], free[j] = (reach / normal_quantile(0.95)) ** 2, True
        logliks = profile.logliks - profile.logliks.max() + fit.loglik
        rows.append([np.full(len(logliks), j), profile.lags, logliks])
        named = np.array([x is not None for x in problem.names])
        for lag in profile.lags[profile.rivals(HARDLY)[:RIVALS]].tolist():
            rivals.append(np.asarray(problem.layout.params(sweep.optima[lag].z))[named])
        fit = fit.warned(_warnings(fit.names[j], profile))
    details = {name: x for name, x in fit.details.items() if name != "rivals"}
    details |= {"lags": np.concatenate(rows, axis=1)} if rows else {}
    details |= {"rivals": np.array(rivals[:RIVALS])} if rivals else {}
    return dataclasses.replace(fit, cov=cov, free=free, details=details)


def estimate(
    problem: Problem,
    ends: tuple[float, float],
    first: np.ndarray,
    method: Callable[[Problem], Task[Estimate]],
) -> Task[Estimate]:
    """`first` are the parameters of the first series' fit. `method` ends with the lags held."""
    layout, size = problem.layout, problem.layout.coordinates.size
    process = first[: problem.family.lag_places[0]]
    z = np.asarray(problem.at(problem.completed(process)))
    sweeps = yield from _sweeps(problem, ends, z)
    z = sweeps[-1].best.z if sweeps else z
    params = np.asarray(layout.params(z))
    held = holding_lags(problem, params).replace(guesses=(params[:size],), starts=1)
    fit = yield from method(held.replace(extras=np.asarray(problem.start(z[:size], z))[size:]))
    return _with_profiles(fit, sweeps)
