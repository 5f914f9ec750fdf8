"""The process at any times, given the data."""

import dataclasses
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from carmajax.core.arrays import backend
from carmajax.core.compiled import compiled
from carmajax.core.sizes import CAPACITIES, capacity
from carmajax.core.types import Array
from carmajax.data.beyond.queries import Query
from carmajax.data.observations import Observations
from carmajax.likelihood.general.smoother import States, smooth, states
from carmajax.likelihood.series import Exposure, Series, make_series
from carmajax.models.events.schedule import make_schedule
from carmajax.models.system import System, require_whole_steps
from carmajax.models.times import steps_between
from carmajax.simulation.events import exposed_path
from carmajax.simulation.gaussian import shared_errors

# The parts of a system that are watched, or None for the whole.
Parts = tuple[str, ...] | None

KINDS = ("filtered", "predicted", "smoothed")
_states = compiled(states, static_argnums=2)


def watching(system: System, series: Series, part: Parts) -> tuple[System, Series]:
    if part is None:
        return system, series
    pad = partial(backend(series).pad, pad_width=((0, 0), (0, len(system.mean))))
    padded = {name: pad(getattr(series, name)) for name in ("values", "seen", "noise")}
    return system.watching(part), series.replace(**padded)


@partial(compiled, static_argnums=2)
def smoothed(system: System, series: Series, part: Parts) -> tuple[Array, Array]:
    """`smooth`, of the whole or of one part."""
    mean, cov = smooth(*watching(system, series, part))
    watched = slice(-len(system.mean), None)
    return mean[:, watched], cov[:, watched, watched]


@partial(compiled, static_argnums=2)
def smoothing_error(
    system: System, series: Series, part: Parts, key: PRNGKeyArray, path: Array
) -> Array:
    """A draw of the process less its smoothed value, which does not depend on the data."""
    path_key, noise_key = jax.random.split(jax.random.fold_in(key, path))
    watched, (system, series) = slice(-len(system.mean), None), watching(system, series, part)
    truth = exposed_path(system, series.steps, series.schedule, len(series.values), path_key)
    observed = truth + jnp.sqrt(series.noise) * jax.random.normal(noise_key, truth.shape)
    observed += shared_errors(system, truth.shape, noise_key)
    return (truth - smooth(system, series.replace(values=observed * series.seen))[0])[:, watched]


def _require_started(system: System, initial: str, data: Observations, query: Query) -> None:
    """Before its first row, a process whose start is special has no law."""
    known = np.zeros(len(data.times), dtype=int) if data.members is None else data.members.codes
    asked = np.zeros(len(query.times), dtype=int) if query.members is None else query.members
    count = max(known.max(), asked.max()) + 1
    if system.unit_roots:
        flat = {series for series, _ in system.flat_labels}
        counts = np.stack([np.bincount(known, x, count)[asked] for x in data.seen.T])
        if np.any((counts > 0).sum(axis=0) < len(flat)):
            raise ValueError(
                "group names a member without values of a series, of which a unit root says nothing"
            )
    given = system.conditioned or (system.initial is not None and system.flat is None)
    if given or initial != "stationary" or system.start is not None:
        firsts = np.where(np.arange(count) > known.max(), -np.inf, np.inf)
        np.minimum.at(firsts, known, data.extents[0].min(axis=1))
        starts = query.times if query.windows is None else query.windows[0].min(axis=1)
        if np.any(starts < firsts[asked]):
            raise ValueError("t is before the first row, where a non-stationary model starts")


def _anchored(data: Observations, query: Query) -> Query:
    """Return the query followed by a row at the start of each new member.

    That is the panel's earliest time, whatever else is asked. Earlier times get the start's law.
    """
    assert data.members is not None and query.members is not None
    origin, is_new = data.extents[0].min(), query.members >= len(data.members.labels)
    new = np.unique(query.members[is_new])
    times = np.where(is_new, np.maximum(query.times, origin), query.times)
    times = np.append(times, np.full(len(new), origin))
    windows = query.windows
    if windows is not None:
        windows = windows + np.maximum(origin - windows[0], 0.0) * is_new[:, None]
        windows = np.pad(windows, ((0, 0), (0, len(new)), (0, 0)), constant_values=origin)
    design = None if query.design is None else np.pad(query.design, ((0, len(new)), (0, 0)))
    members = np.append(query.members, new)
    return query._replace(times=times, windows=windows, members=members, design=design)


def _exposure(data: Observations, query: Query, watched: bool, before: bool) -> Exposure:
    """The data's rows and then the query's, which are of further series if a part is `watched`."""
    rows, columns = data.values.shape
    extents = np.concatenate([data.extents, query.extents(columns)], axis=1)
    wanted = np.vstack([data.wanted, np.ones((len(query.times), columns), dtype=bool)])
    if (design := data.slope_design(data.times, data.regressors)) is not None:
        design = np.pad(design, ((0, len(query.times)), (0, 0)))
        design[rows:] = 0.0 if query.design is None else query.design
    asked = np.arange(len(wanted)) >= rows
    if watched:
        extents = np.tile(extents, 2)
        wanted = np.hstack([wanted & ~asked[:, None], wanted & asked[:, None]])
    members = data.members and np.concatenate([data.members.codes, query.members])  # type: ignore[list-item]
    ranks = 1 * (asked != before)
    return Exposure(make_schedule(extents[0], extents[1], wanted, members, ranks, design))


@dataclasses.dataclass(frozen=True, eq=False)
class Smoother:
    """The query joins the data as rows in which nothing is seen."""

    system: System
    series: Series
    rows: np.ndarray  # of the query
    part: Parts

    def moments(self) -> tuple[Float[np.ndarray, "m d"], Float[np.ndarray, "m d d"]]:
        """The conditional mean and covariance at each query."""
        mean, cov = smoothed(self.system, self.series, self.part)
        return np.asarray(mean)[self.rows], np.asarray(cov)[self.rows]

    def errors(self, paths: int, key: PRNGKeyArray) -> Float[np.ndarray, "paths m d"]:
        """Joint draws of the process less its conditional mean."""
        series = self.series.tight()
        draws = (smoothing_error(self.system, series, self.part, key, i) for i in range(paths))
        return np.stack([np.asarray(x)[self.rows] for x in draws])

    def states(self, smoothed: bool) -> States:
        mean, cov = _states(self.system, self.series, smoothed)
        return np.asarray(mean)[self.rows], np.asarray(cov)[self.rows]


def smoother(
    system: System,
    initial: str,
    data: Observations,
    query: Query,
    variances: Float[np.ndarray, "*rows d"],
    design: Float[np.ndarray, "both k"] | None = None,
    part: Parts = None,
    kind: str | None = None,
) -> Smoother:
    """`kind` is for states: a query that is "predicted" comes before the data at its time."""
    if not len(query.times):
        raise ValueError("t is empty; give at least one time")
    require_whole_steps(system, query.times - data.times[0], "t")
    _require_started(system, initial, data, query)
    asked = slice(len(data.times), len(data.times) + len(query.times))
    if system.start is not None:
        query = _anchored(data, query)
        extra = len(data.times) + len(query.times) - asked.stop
        design = None if design is None else np.pad(design, ((0, extra), (0, 0)))
    merged, exposure = np.concatenate([data.times, query.times]), None
    plain = data.has_points and system.delays is None
    if plain and all(x is None for x in (query.windows, part, kind)):
        order = np.argsort(merged, kind="stable")
        steps = steps_between(merged[order])
    else:
        order, steps = np.arange(len(merged)), np.ones(())
        exposure = _exposure(data, query, part is not None, kind == "predicted")
    unseen = np.full((len(query.times), data.values.shape[1]), np.nan)
    values, noise = (
        np.vstack([np.broadcast_to(x, data.values.shape), unseen])[order]
        for x in (data.values, variances)
    )
    design = None if design is None else design[order]
    # One program then serves a fit's forecasts and its figure. A posterior smooths too often.
    shared = exposure is None and design is None and system.has_closed_forms
    length = capacity(max(len(values), CAPACITIES[-1])) if shared else None
    series = make_series(values, steps, noise, design, exposure, initial, length)
    series = series.planned(trimmed=kind is None)
    return Smoother(system, series, np.argsort(order)[asked], part)
