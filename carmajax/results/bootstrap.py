"""The result of a bootstrap, and the parametric bootstrap of a fit."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any

import numpy as np

from carmajax.batch.bulk import Bulk
from carmajax.batch.engine import Execution, run_batch
from carmajax.core.arrays import brief
from carmajax.core.tasks import run
from carmajax.core.types import ArrayLike, Frame, Key, Record
from carmajax.core.validation import as_choice, as_count, as_level, users_function
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.preparation import naming_of
from carmajax.estimators.refits.bootstrap import refit, refitter
from carmajax.estimators.refits.calibration import Calibration
from carmajax.estimators.refits.many import compiled_piece
from carmajax.inference.bootstrap import as_statistic, tail_quantiles
from carmajax.results.text import Text, number, report, table
from carmajax.results.wald import ModelFunction
from carmajax.simulation.driver import Driver
from carmajax.simulation.outliers import Outliers


def _left_behind(tail: float) -> np.ndarray:
    raise ValueError(
        "this kind of interval draws the replicates again, which a copy cannot do; ask the original"
    )


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Bootstrap:
    """A statistic with its bootstrap distribution.

    `replicates - centre` imitates the error `estimate - truth`.

    Attributes:
        estimate: the statistic of the data, of any shape.
        replicates: its values on the bootstrap samples, along a leading axis; NaN where one failed.
        centre: its true value under the model that made those samples.
        param_names: a label for each entry of `estimate`, in flat order.
        warnings: what is doubtful about the result; empty if nothing is.
    """

    estimate: np.ndarray
    replicates: np.ndarray
    centre: np.ndarray
    param_names: list[str]
    warnings: list[str]
    # Further kinds of interval, each from the share in one tail to the ends for all entries.
    _kinds: dict[str, Callable[[float], np.ndarray]] = dataclasses.field(default_factory=dict)

    def __getstate__(self) -> Record:
        """Users' process pools pickle results, and the user's statistic may not allow that."""
        return vars(self) | {"_kinds": dict.fromkeys(self._kinds, _left_behind)}

    @property
    def _errors(self) -> np.ndarray:
        """Of the replicates that did not fail, with one column for each entry."""
        errors = (self.replicates - self.centre).reshape(len(self.replicates), -1)
        return errors[np.isfinite(errors).all(axis=1)]

    @property
    def bias(self) -> np.ndarray:
        """The mean of `replicates - centre`."""
        return self._errors.mean(axis=0).reshape(np.shape(self.estimate))[()]

    @property
    def stderr(self) -> np.ndarray:
        """The standard deviation of the replicates."""
        return self._errors.std(axis=0, ddof=1).reshape(np.shape(self.estimate))[()]

    @property
    def cov(self) -> np.ndarray:
        """(m, m), the covariance of the statistic's m entries in flat order."""
        return np.atleast_2d(np.cov(self._errors, rowvar=False))

    def conf_int(self, level: float = 0.95, kind: str = "percentile") -> np.ndarray:
        """Equal-tailed intervals, with a last axis of (lower, upper).

        For the quantiles (a, b) of `replicates - centre`, the "basic" interval is
        (estimate - b, estimate - a), and the "percentile" interval (estimate + a, estimate + b).
        Both cover too seldom on short series. The kinds that hold up go over the replicates again:

        - "likelihood", for a fit: its restricted profile interval, with the critical values that
          the replicates' signed likelihood roots have. A statistic must be written with jax.numpy.
        - "studentised", for `bootstrap_car`: the basic interval for errors that are divided by a
          jackknife's, which leaves out each tenth of the series in turn.
        """
        tail, errors = (1 - as_level(level)) / 2, self._errors
        if tail * (len(errors) + 1) < 1 - 1e-9:
            raise ValueError(
                f"level={level} needs at least {int(np.ceil(1 / tail - 1 - 1e-9))} replicates, "
                f"but there are {len(errors)}; lower it, or use more replications"
            )
        if as_choice(kind, "kind", ("basic", "percentile", *self._kinds)) in self._kinds:
            return self._kinds[kind](tail).reshape(*np.shape(self.estimate), 2)
        ends = tail_quantiles(errors, tail)
        ends = -ends[:, ::-1] if kind == "basic" else ends
        return (np.reshape(self.estimate, (-1, 1)) + ends).reshape(*np.shape(self.estimate), 2)

    def summary(self, level: float = 0.95, kind: str = "percentile") -> Text:
        """A table of estimates, biases, standard errors and intervals, with the warnings."""
        ends, tail = self.conf_int(level, kind).reshape(-1, 2).T, 50 * (1 - level)
        columns = map(np.ravel, (self.estimate, self.bias, self.stderr, *ends))
        rows = [[name, *map(number, row)] for name, *row in zip(self.param_names, *columns)]
        header = ["", "estimate", "bias", "std err", f"[{tail:.3g}%", f"{100 - tail:.4g}%]"]
        title = f"Bootstrap of {len(self._errors)} replicates, with {kind} intervals"
        return report(title, [table(header, rows)], self.warnings)

    def to_frame(self, level: float = 0.95, kind: str = "percentile") -> Frame:
        """The table of `summary` in pandas, indexed by name."""
        return replicate_frame(self, self.conf_int(level, kind))

    def __repr__(self) -> str:
        return (
            f"<Bootstrap of {len(self.replicates)} replicates: estimate={brief(self.estimate)}, "
            f"stderr={brief(self.stderr)}, {len(self.warnings)} warning(s)>"
        )


def replicate_frame(result: Any, bounds: np.ndarray) -> Any:
    import pandas as pd

    columns = {name: np.ravel(getattr(result, name)) for name in ("estimate", "bias", "stderr")}
    columns |= dict(zip(("lower", "upper"), bounds.reshape(-1, 2).T))
    return pd.DataFrame(columns, pd.Index(result.param_names, name="parameter"))


def collect(
    estimate: np.ndarray,
    replicates: np.ndarray,
    centre: np.ndarray | None,
    names: list[str] | None,
    warnings: list[str],
    reason: str = "the statistic was not finite",
) -> Bootstrap:
    """The result, with an account of failed replicates. By default `centre` is their mean."""
    good = np.isfinite(replicates.reshape(len(replicates), -1)).all(axis=1)
    if good.sum() < 2:
        raise ValueError(f"fewer than two replicates succeeded; the first failed because {reason}")
    if not good.all():
        warnings = [
            *warnings,
            f"{np.sum(~good)} of {len(good)} replicates failed and are left out, which may make "
            f"the intervals too narrow; the first because {reason}",
        ]
    if names is None:
        names = ["statistic" + str(list(at) or "") for at in np.ndindex(estimate.shape)]
    centre = replicates[good].mean(axis=0) if centre is None else centre
    return Bootstrap(estimate[()], replicates, np.asarray(centre)[()], names, warnings)


def _calibrated(
    job: Calibration, count: int, execution: Execution
) -> Callable[[float], np.ndarray]:
    """The replicates are gone over once, when the first such interval is asked for."""

    @cache
    def roots() -> np.ndarray:
        with users_function("statistic"):
            run(job.prepare())
        # Threads share the program that has just been compiled.
        on_threads = Execution("threads", execution.workers, progress=execution.progress)
        size = job.fitted.data.values.size
        records = run_batch(
            job, range(count), on_threads, values=size, identity=lambda: {"key": job.refitter.key}
        )
        good = [x["roots"] for _, x in records if np.isfinite(x.get("roots", np.nan)).all()]
        if len(good) < 0.9 * count:
            raise ValueError(f"only {len(good)} of {count} replicates have a likelihood ratio")
        return np.array(good)

    def ends(tail: float) -> np.ndarray:
        reaches = tail_quantiles(roots(), tail)[:, ::-1] * np.array([[1.0, -1.0]])
        return run(job.intervals(np.maximum(reaches, 0.1)))

    return ends


def bootstrap_fit(
    fitted: FittedModel,
    replications: int,
    key: Key,
    driver: Driver | None,
    outliers: Outliers | None,
    statistic: ModelFunction | None,
    execution: Execution,
) -> Bootstrap:
    """See `Fit.bootstrap`."""
    fitted.require_build("the bootstrap")
    fit = fitted.estimate
    count, size = as_count(replications, "replications", 2), len(fit.model.param_names)
    if statistic is not None and not callable(statistic):
        raise TypeError(f"statistic must map a model to a number or an array, got {statistic!r}")

    def value(params: np.ndarray) -> ArrayLike:
        if statistic is None:
            return params
        return statistic(fit.model.with_params(params[:size])._shown())

    estimate, job = as_statistic(value(fit.params)), refitter(fitted, key, driver, outliers)
    data = job.design
    identity = {
        "fit": (fit.params, data.values, data.steps, data.errors, data.regressors, *data.placing),
        "fit settings": job.spec,
        "key": job.key,
        "driver": driver and (driver, driver.cumulants()),
        "outliers": outliers,
    }

    def bulks(least: int) -> Iterator[Bulk]:
        example = dataclasses.replace(data, values=np.where(data.seen, fitted.data.values, np.nan))
        if count >= least and (piece := compiled_piece(job.spec, example)):
            named = naming_of(job.spec, data).named

            def record(_: int, outcome: Outcome) -> Record:
                return {"params": outcome.params[named], "converged": True}

            yield Bulk(
                np.arange(count),
                refit,
                job.shared(),
                np.asarray,
                record,
                piece=piece,
            )

    replicates, failures, stalled = np.full((count, *estimate.shape), np.nan), {}, 0
    for index, record in run_batch(
        job,
        range(count),
        execution,
        values=data.values.size,
        identity=lambda: identity,
        bulks=bulks,
    ):
        if "failure" in record:
            failures[index] = record["failure"]
        else:
            replicates[index] = value(record["params"])
            stalled += not record["converged"]
    warnings = [f"the fit itself is doubtful: {text}" for text in fit.warnings]
    if stalled:
        warnings.append(
            f"{stalled} of {count} refits did not converge; their estimates are included"
        )
    names = list(fit.names) if statistic is None else None
    reasons = [failures[min(failures)]] if failures else []
    result = collect(estimate, replicates, estimate, names, warnings, *reasons)
    calibration = Calibration(fitted, job, statistic, estimate.ravel())
    return dataclasses.replace(
        result, _kinds={"likelihood": _calibrated(calibration, count, execution)}
    )
