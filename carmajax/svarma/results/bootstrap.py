"""The residual bootstrap of a structural VARMA fit, and its result."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Float

from carmajax.batch.bulk import Bulk
from carmajax.batch.engine import Execution, run_batch
from carmajax.core.arrays import to_host
from carmajax.core.devices import accelerator
from carmajax.core.types import Array, AxesLike, Figure, Frame, Key, Record
from carmajax.core.validation import as_choice, as_count, as_key, as_level
from carmajax.linalg import lags
from carmajax.results.bootstrap import replicate_frame
from carmajax.results.text import Text, number, report, table
from carmajax.svarma.estimation.estimate import FittedSVARMA
from carmajax.svarma.estimation.refits import Resampler
from carmajax.svarma.estimation.resampled import refit
from carmajax.svarma.model import variance_shares

# With fewer replicates, even the most extreme ones lie inside a 95% interval on average.
_FEWEST = 39


def _percentiles(replicates: Array, level: float) -> np.ndarray:
    tail = (1 - as_level(level)) / 2
    return np.moveaxis(np.quantile(replicates, [tail, 1 - tail], axis=0), 0, -1)


class SVARMABootstrap:
    """R refits, with their shocks matched to the estimate's in order and sign.

    Attributes:
        param_names, estimate: the k names, and the fit's values.
        replicates: (R, k).
        impact: (R, d, d), each replicate's B diag(sigma).
        failures: the reason for each replication that has no fit, by its number.
        warnings: what is doubtful about the result.
    """

    def __init__(self, fitted: FittedSVARMA, records: list[Record]) -> None:
        self._model, self._data = fitted.model, fitted.data
        self.param_names, self.estimate = fitted.estimate.names, fitted.estimate.params
        self.failures = {i: x["failure"] for i, x in enumerate(records) if "failure" in x}
        kept = [x for x in records if "failure" not in x]
        if len(kept) < 2:
            raise ValueError(
                f"the replications failed, the first because {[*self.failures.values()][0]}"
            )
        self.replicates, self.impact, self._ar, self._ma, converged, circle = (
            np.array([x[name] for x in kept])
            for name in ("params", "impact", "ar", "ma", "converged", "circle")
        )
        counts = {
            "failed and are left out": len(self.failures),
            "stopped short of convergence, and are kept": np.sum(~converged),
            "have a root on the unit circle, where bands are only a rough guide": circle.sum(),
        }
        self.warnings = [f"{n} of {len(records)} replications {x}" for x, n in counts.items() if n]
        if len(kept) < _FEWEST:
            self.warnings.append(
                f"{len(kept)} replicates are too few for 95% intervals, which come out too narrow; "
                f"they need {_FEWEST} at the least, and several hundred to be steady"
            )

    @property
    def bias(self) -> Float[np.ndarray, " k"]:
        """The mean of `replicates - estimate`."""
        return self.replicates.mean(axis=0) - self.estimate

    @property
    def cov(self) -> Float[np.ndarray, "k k"]:
        """The covariance of the parameters over the replicates."""
        return np.atleast_2d(np.cov(self.replicates, rowvar=False))

    @property
    def stderr(self) -> Float[np.ndarray, " k"]:
        """The standard deviation of each parameter over the replicates."""
        return self.replicates.std(axis=0, ddof=1)

    def conf_int(self, level: float = 0.95) -> Float[np.ndarray, "k 2"]:
        """Percentile intervals, with one row (lower, upper) for each parameter."""
        return _percentiles(self.replicates, level)

    def irf(
        self, horizon: int = 20, *, cumulative: bool = False, reduced_form: bool = False
    ) -> Float[np.ndarray, "R h d d"]:
        """Each replicate's `SVARMAFit.irf`, of shape (R, horizon + 1, variable, shock)."""
        responses = np.asarray(lags.responses(self._ar, self._ma, as_count(horizon, "horizon", 0)))
        responses = responses if reduced_form else responses @ self.impact[:, None]
        return responses.cumsum(axis=1) if cumulative else responses

    def irf_bands(
        self,
        horizon: int = 20,
        level: float = 0.95,
        *,
        cumulative: bool = False,
        reduced_form: bool = False,
    ) -> Float[np.ndarray, "h d d 2"]:
        """Pointwise percentile bands, of shape (horizon + 1, variable, shock, 2)."""
        return _percentiles(
            self.irf(horizon, cumulative=cumulative, reduced_form=reduced_form), level
        )

    def fevd_bands(self, horizon: int = 20, level: float = 0.95) -> Float[np.ndarray, "h d d 2"]:
        """The same for the variance shares."""
        return _percentiles(variance_shares(self.irf(horizon)), level)

    def plot(
        self,
        kind: str = "irf",
        *,
        horizon: int = 20,
        level: float = 0.95,
        ax: AxesLike | None = None,
    ) -> Figure:
        """Draw "irf", "cumulative" or "fevd" with bands, on `ax` (d x d axes) if given."""
        from carmajax.svarma.results.plots import TITLES, plot_bands

        if as_choice(kind, "kind", TITLES) == "fevd":
            bands = self.fevd_bands(horizon, level)
        else:
            bands = self.irf_bands(horizon, level, cumulative=kind == "cumulative")
        return plot_bands(self._model, self._data, kind, bands, level, ax)

    def summary(self, level: float = 0.95) -> Text:
        """A table of the estimates with their bootstrap errors and intervals."""
        columns = np.column_stack([self.estimate, self.stderr, self.conf_int(level)])
        rows = [[name, *map(number, row)] for name, row in zip(self.param_names, columns)]
        title = f"Residual bootstrap, {len(self.replicates)} replicates, {100 * level:g}% intervals"
        header = ["", "estimate", "std err", "lower", "upper"]
        return report(title, [table(header, rows)], self.warnings)

    def to_frame(self, level: float = 0.95) -> Frame:
        """A pandas table of estimates, biases, standard errors and intervals, indexed by name."""
        return replicate_frame(self, self.conf_int(level))

    def __repr__(self) -> str:
        return f"<SVARMABootstrap: {len(self.replicates)} replicates, {len(self.failures)} failed>"


def resample(
    fitted: FittedSVARMA, replications: int, key: Key, execution: Execution
) -> list[Record]:
    count = as_count(replications, "replications", 2)
    if execution.engine == "auto" and accelerator() is None:
        # Threads share one compiled program, which holds no GIL.
        execution = dataclasses.replace(execution, engine="threads")
    seed = np.asarray(jax.random.key_data(as_key(key))).tolist()
    known = (to_host(fitted.model), fitted.shocks, seed, fitted.estimate.slopes)
    job = Resampler(fitted.problem.replace(), *known, fitted.estimate.details.get("averages", 0.0))
    identity = {"fit": (job.problem, job.model), "key": seed}

    def bulks(least: int) -> list[Bulk]:
        return [Bulk(np.arange(count), refit, job.origin, job.drawn, job.record)] * (count >= least)

    size = fitted.data.values.size
    records = dict(
        run_batch(job, range(count), execution, values=size, identity=lambda: identity, bulks=bulks)
    )
    return [records[index] for index in range(count)]
