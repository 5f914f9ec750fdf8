"""One replication of a study: simulate a data set, and fit it in each way that is compared."""

import contextlib
import dataclasses
from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np

from carmajax.core.compiled import compiled, static
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.tasks import Call, Task, failure
from carmajax.core.types import Array, Record
from carmajax.data.observations import Observations
from carmajax.data.rows import Rows, rows_of
from carmajax.estimators.estimate import Estimate
from carmajax.estimators.fit import fitting
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.preparation import make_problem
from carmajax.estimators.profiles.intervals import feature_intervals
from carmajax.estimators.refits.many import first_stage
from carmajax.estimators.specification import Specification
from carmajax.likelihood.gaussian import planned_loglik
from carmajax.models.base import Model
from carmajax.models.parameters import column_names, vech_block
from carmajax.simulation.experiment import Experiment, draw_numbered

_loglik = compiled(planned_loglik)


@fingerprinted("Recipe", "spec quick displace correct")
@dataclasses.dataclass(frozen=True, eq=False)
class StudyMethod:
    """One way of fitting the simulated data."""

    spec: Specification
    # Try one search from the data's best start, and the global search only if that looks wrong.
    quick: bool
    # The model has no start values from data, so `spec.model` is to be moved off the truth.
    displace: bool
    correct: bool  # whether the fitted structure is that of the true model


def true_values(
    model: Model, way: StudyMethod, example: Observations
) -> tuple[list[str], np.ndarray, list[str]]:
    """The names of the estimates, what they estimate, and any warning about that."""
    names = [name for name in make_problem(way.spec, example).names if name is not None]
    alone = dataclasses.replace(way.spec, random_mean=False, initial="stationary", slopes=())
    fixed = {k: x for k, x in alone.fixed.items() if not k.startswith(("between", "start_"))}
    problem = make_problem(dataclasses.replace(alone, fixed=fixed), example)
    coordinates, warnings = problem.layout.coordinates, []
    params, size = np.array(model.params), coordinates.size
    if way.correct and problem.relaxed is None and names[:size] == model.param_names[:size]:
        mirror = coordinates.minimum_phase(params[:size], problem.layout.units, 1e-9)
        margin = 1e-9 * abs(params[:size]).max()
        if mirror is not None and not np.allclose(mirror, params[:size], rtol=1e-5, atol=margin):
            params[:size] = mirror
            warnings.append(
                "the model is not in the minimum-phase form that fits report; the true values "
                "shown are those of that form, which has the same spectrum"
            )
    known = dict(zip(model.param_names, params))
    mean = model._space().mean
    # A mean, trend or jitter that the model lacks is zero.
    truth = np.array([known.get(name, 0.0) for name in names])
    if "between" in known and "between[mean,mean]" in names:
        truth[names.index("between[mean,mean]")] = known["between"]
    if way.spec.start != way.spec.initial:
        stationary = model._shown().autocovariance(0.0)
        starts = [name.startswith("start_cov") for name in names]
        truth[starts] = vech_block("", np.atleast_2d(stationary))[1]
    if not way.correct:
        truth[:size] = np.nan
        if mean is not None and way.spec.mean:
            first = names.index(column_names("mean", len(mean))[0])
            truth[first : first + len(mean)] = mean
    return names, truth, warnings


def displaced(model: Model, fixed: Mapping[str, float], rng: np.random.Generator) -> Model:
    """A guess that is wrong in every free parameter, by a factor of 1.4 to 2 either way.

    A zero becomes 0.2 to 0.4 of a typical parameter. Where no such guess is a valid model, the
    distances are halved.
    """
    params = np.asarray(model.params)
    typical = np.median(abs(params[params != 0])) if params.any() else 1.0
    held = np.array([fixed.get(name, np.nan) for name in model.param_names])
    for attempt in range(400):
        moves = rng.choice([-1, 1], len(params)) * rng.uniform(0.5, 1, len(params))
        moves *= 0.5 ** (attempt // 100)
        guess = np.where(params == 0, 0.4 * typical * moves, params * 2.0**moves)
        with contextlib.suppress(ValueError):
            return model.with_params(np.where(np.isnan(held), guess, held))
    raise ValueError("no valid start was found away from the true model; give one as start=")


def outcome(task: Task[Record]) -> Task[Record]:
    """One fit's record, or that of its failure."""
    try:
        return (yield from task)
    except Exception as error:  # the other methods still count
        return failure(error)


def study_record(fit: Estimate) -> Record:
    return {x: getattr(fit, x) for x in ("params", "stderr", "loglik", "converged", "warnings")}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shared:
    plan: Experiment
    key: jax.Array
    design: Rows
    order: Array | None  # see `Observations`
    specs: list[Specification]
    quick: tuple[bool, ...] = static()


def replicate(
    shared: Shared, member: tuple[Array, list[Array | None]]
) -> tuple[list[Outcome], Array]:
    """Simulate and fit in each way, and say whether all those fits are final. To be traced."""
    y = draw_numbered(shared.plan, shared.key, member[0])
    rows = shared.design.with_values(y if shared.order is None else y[shared.order])
    outcomes: list[Outcome] = []
    settled = jnp.isfinite(y).all()
    for spec, quick, guess in zip(shared.specs, shared.quick, member[1]):
        if guess is not None and spec.model is not None:
            spec = dataclasses.replace(spec, model=spec.model.with_params(guess))
        fit, final = first_stage(spec, rows)
        if quick:
            final = (fit.status == 0) & (
                fit.loglik >= planned_loglik(shared.plan.system, rows.series())
            )
        outcomes.append(fit._replace(flags=None))
        settled &= final
    return outcomes, settled


@dataclasses.dataclass(frozen=True, eq=False)
class Replicator:
    """The job of a study. Its record holds one entry for each method."""

    plan: Experiment
    key: jax.Array
    design: Observations  # its values are replaced
    methods: dict[str, StudyMethod]

    def __call__(self, index: int, early: list[Outcome] | None = None) -> Task[Record]:
        data, records = (yield from self._drawn(index)), {}
        for i, (label, way) in enumerate(self.methods.items()):
            records[label] = yield from outcome(
                self._record(way, data, index, early[i] if early else None)
            )
        return {"fits": records}

    def _drawn(self, index: int) -> Task[Observations]:
        (y,) = yield [Call(draw_numbered, (self.plan, self.key, np.asarray(index)))]
        if not np.isfinite(y).all():
            raise ValueError("the simulated path is not finite; check the driver's increments")
        return self.design.with_values(y)

    def features(self, label: str, level: float, index: int) -> Task[Record]:
        """Another job. A study keeps too little of a fit for this, so the fit is made again."""
        data, way = (yield from self._drawn(index)), self.methods[label]
        fitted = FittedModel((yield from self._fit(way, data, index, None)), data, way.spec)
        return (yield from feature_intervals(level, fitted))

    def _guess(self, spec: Specification, index: int) -> Model:
        assert spec.model is not None
        rng = np.random.default_rng([index, *np.asarray(jax.random.key_data(self.key)).tolist()])
        return displaced(spec.model, spec.fixed, rng)

    def shared(self) -> "Shared":
        """What `replicate` takes for every replication."""
        ways = self.methods.values()
        specs = [dataclasses.replace(x.spec, starts=1) if x.quick else x.spec for x in ways]
        quick = tuple(way.quick for way in ways)
        return Shared(self.plan, self.key, rows_of(self.design), self.design.order, specs, quick)

    def arguments(self, indices: np.ndarray) -> tuple[np.ndarray, list[np.ndarray | None]]:
        """What it takes for these: their numbers, and for each method any guesses."""
        numbers, places = np.unique(indices, return_inverse=True)
        return indices, [
            np.stack([self._guess(way.spec, i).params for i in numbers.tolist()])[places]
            if way.displace
            else None
            for way in self.methods.values()
        ]

    def _record(
        self, way: StudyMethod, data: Observations, index: int, early: Outcome | None
    ) -> Task[Record]:
        return study_record((yield from self._fit(way, data, index, early)))

    def _fit(
        self, way: StudyMethod, data: Observations, index: int, early: Outcome | None
    ) -> Task[Estimate]:
        spec = way.spec
        if way.displace:
            spec = dataclasses.replace(spec, model=self._guess(spec, index))
        if way.quick:
            with contextlib.suppress(ValueError):
                fit = yield from fitting(dataclasses.replace(spec, starts=1), data, early=early)
                # The truth is only a test: a maximum that scores below it is not the global one.
                (floor,) = yield [Call(_loglik, (self.plan.system, data.series()))]
                if fit.converged and not fit.warnings and fit.loglik >= floor:
                    return fit
        return (yield from fitting(spec, data, early=None if way.quick else early))
