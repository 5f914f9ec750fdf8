"""The result of `fit_svarma`."""

from collections.abc import Callable, Mapping
from functools import partial

import numpy as np
from jaxtyping import Float

from carmajax.batch.engine import Execution
from carmajax.core.types import ArrayLike, AxesLike, Figure, FilePath, Frame, Key, Labelled, Times
from carmajax.core.validation import on_host
from carmajax.data.beyond.extension import regressors_at
from carmajax.data.beyond.future import future_times
from carmajax.files.archive import write_archive
from carmajax.inference.criteria import information_criteria
from carmajax.inference.propagation import propagate
from carmajax.inference.wald import normal_interval, standard_errors
from carmajax.inference.whiteness import Verdict
from carmajax.results import summary, wald
from carmajax.results.predictions.backtest import Backtest
from carmajax.results.predictions.forecast import Forecast
from carmajax.results.selection import Selection
from carmajax.results.text import Text
from carmajax.results.wald import Derived
from carmajax.svarma.estimation import restrictions as tests
from carmajax.svarma.estimation.estimate import FittedSVARMA
from carmajax.svarma.estimation.held import Restrictions
from carmajax.svarma.model import SVARMA
from carmajax.svarma.results import saving, tables
from carmajax.svarma.results.backtest import backtest_structural
from carmajax.svarma.results.bootstrap import SVARMABootstrap, resample
from carmajax.svarma.results.diagnostics import ShockTests, examine
from carmajax.svarma.results.history import History
from carmajax.svarma.results.summary import structural_summary


class SVARMAFit:
    """A fitted structural VARMA model, with its data.

    It has `model`, `params`, `param_names`, `stderr`, `cov`, `cov_type`, `loglik`, `aic`, `aicc`,
    `bic`, `nobs`, `converged` and `warnings`. `loglik` is the conditional one, of the last `nobs`
    rows.

    Attributes:
        selection: if the order was chosen, the `Selection` with its table; otherwise None.
    """

    def __init__(self, fitted: FittedSVARMA) -> None:
        self.model, estimate, self._data, self._problem = self._fitted = fitted
        self._estimate, self.nobs = estimate, fitted.problem.nobs
        self.params, self.param_names = estimate.params, estimate.names
        self.cov, self.cov_type, self.loglik = estimate.cov, estimate.cov_type, estimate.loglik
        self.converged, self.warnings = estimate.converged, estimate.warnings
        self.selection: Selection[SVARMAFit] | None = None

    @property
    def stderr(self) -> Float[np.ndarray, " k"]:
        """Standard errors: the square roots of the diagonal of `cov`."""
        return standard_errors(self.cov)

    @property
    def aic(self) -> float:
        """-2 loglik + 2k, for k free parameters."""
        return information_criteria(self.loglik, self._problem.count, self.nobs)["aic"]

    @property
    def aicc(self) -> float:
        """AIC + 2k(k + 1) / (nobs - k - 1)."""
        return information_criteria(self.loglik, self._problem.count, self.nobs)["aicc"]

    @property
    def bic(self) -> float:
        """-2 loglik + k log(nobs)."""
        return information_criteria(self.loglik, self._problem.count, self.nobs)["bic"]

    @on_host("conf_int")
    def conf_int(self, level: float = 0.95) -> Float[np.ndarray, "k 2"]:
        """Wald intervals, estimate ± z stderr, with one row (lower, upper) for each parameter."""
        return normal_interval(self.params, self.stderr, level)

    def to_frame(self, level: float = 0.95) -> Frame:
        """A pandas table of estimates, standard errors and intervals, indexed by name."""
        return summary.parameter_frame(self._estimate, level)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def delta_method(self, function: Callable[[SVARMA], ArrayLike]) -> Derived:
        """A function of the model, with the covariance J cov J'; see `Fit.delta_method`."""
        return wald.derive(self._estimate, function)

    def wald_test(self, restrictions: Restrictions | Callable[[SVARMA], ArrayLike]) -> Verdict:
        """Test r = 0 by r' Cov(r)^-1 r. The result has `statistic`, `pvalue` and `df`.

        `restrictions` is "recursive" (B is lower triangular), a dict from parameter names to
        values, or a function of the model that is zero under the hypothesis. The dict may also
        name long-run effects, as in {"long_run[0,1]": 0.0}.
        """
        if isinstance(restrictions, str | Mapping):
            return tests.wald(self._fitted, restrictions)
        return wald.restriction_test(self._estimate, restrictions, self.delta_method)

    def lr_test(self, restrictions: Restrictions) -> Verdict:
        """Refit with `restrictions` held, as by `fixed=`, and test twice the loss.

        The refit starts at this estimate, so the shocks keep their meaning. The statistic is
        chi-square if the densities are right; `wald_test` with sandwich errors does not need that,
        and takes restrictions on any parameter.
        """
        return tests.likelihood_ratio(self._fitted, restrictions)

    @property
    def shocks(self) -> Labelled:
        """The recovered shocks e, (nobs, d); a pandas table with the dates if y was one."""
        return tables.shock_table(self._data, self._fitted.shocks)

    @property
    def residuals(self) -> Labelled:
        """The one-step forecast errors u = B diag(sigma) e, (nobs, d), labelled like y.

        They have the units of y; `shocks` holds the standardised ones. If the model is not
        invertible they are no forecast errors, for later rows help to find them.
        """
        index = tables.row_labels(self._data, self._problem.first)
        return self._data.labelled(self._fitted.shocks @ self.model._impact().T, index)

    def irf(
        self,
        horizon: int = 20,
        *,
        cumulative: bool = False,
        reduced_form: bool = False,
        as_frame: bool = False,
    ) -> Labelled:
        """Responses to shocks of one standard deviation, (horizon + 1, variable, shock).

        `cumulative` sums them up to each horizon, and `reduced_form` gives those to a unit forecast
        error in each variable. `as_frame` gives a pandas table with the variables' names.
        """
        responses = np.array(
            self.model.irf(horizon, cumulative=cumulative, reduced_form=reduced_form)
        )
        parts = tables.variable_names(self._data) if reduced_form else None
        return tables.horizon_frame(self._data, responses, parts) if as_frame else responses

    def fevd(self, horizon: int = 20, *, as_frame: bool = False) -> Labelled:
        """Shares of the forecast error variance, (horizon + 1, variable, shock); 0 is on impact."""
        shares = np.array(self.model.fevd(horizon))
        return tables.horizon_frame(self._data, shares) if as_frame else shares

    def historical_decomposition(self) -> History:
        """The last `nobs` rows as a `baseline` plus the `contributions` of the shocks."""
        return History(self._fitted)

    @on_host("forecast")
    def forecast(
        self, steps: int = 1, *, regressors: ArrayLike | None = None, estimation_error: bool = False
    ) -> Forecast:
        """The conditional mean and covariance of the next `steps` rows, at the estimates.

        The result has `mean`, `std`, `cov`, `conf_int(level)`, `to_frame()` and `plot()`. Its
        law is taken as Gaussian, whatever the densities. If the fit has `regressors`, give their
        next values, (steps, k). `estimation_error` is as in `Fit.forecast`. A model that need not
        be invertible gives the best linear prediction.
        """
        query = future_times(self._data, steps, None, 1.0)
        if (design := regressors_at(self._data, query, regressors)) is None:
            design = np.empty((len(query.times), 0))
        if "trend" in (self._problem.regressors or ()):
            design = np.column_stack([len(self._data.values) + np.arange(len(design)), design])
        mean_at = partial(self._fitted.mean_ahead, design)
        error = partial(propagate, mean_at, self.params, self.cov, self.param_names)
        checks = self._fitted.shocks.copy, "this law takes no account of the shocks' densities"
        return Forecast(
            self._data, query, *self._fitted.ahead(design), error, estimation_error, checks
        )

    @on_host("backtest")
    def backtest(
        self,
        start: float | Times = 0.5,
        horizon: int = 1,
        refit: int | None = None,
        *,
        engine: str = "auto",
        workers: int | None = None,
        progress: bool | None = None,
    ) -> Backtest:
        """Forecast each later row from those before it, at this fit's order; see `Fit.backtest`."""
        execution = Execution(engine, workers, progress=progress)
        return backtest_structural(self._fitted, start, horizon, refit, execution)

    def diagnostics(self, lags: int | None = None) -> ShockTests:
        """Ljung-Box, McLeod-Li and Jarque-Bera tests of each shock; by default with 20 lags."""
        return examine(self._fitted.shocks, lags, sum(self.model.order))

    def bootstrap(
        self,
        replications: int = 999,
        *,
        key: Key,
        engine: str = "auto",
        workers: int | None = None,
        chunk_size: int | None = None,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
    ) -> SVARMABootstrap:
        """Resample the rows of the shocks, rebuild the data from their first rows, and refit.

        Each refit is a local search from the estimate, and its shocks are matched to the estimate's
        in order and sign. Replicate i depends only on the key and i. `engine`, `workers`,
        `chunk_size`, `checkpoint` and `progress` are as in `fit_many`.

        The result has `replicates`, `stderr`, `conf_int(level)`, `irf_bands(horizon, level)`,
        `fevd_bands(horizon, level)`, `summary()` and `plot()`.
        """
        execution = Execution(engine, workers, chunk_size, checkpoint, progress)
        return SVARMABootstrap(self._fitted, resample(self._fitted, replications, key, execution))

    def plot(self, kind: str = "irf", *, horizon: int = 20, ax: AxesLike | None = None) -> Figure:
        """Draw "irf", "cumulative", "fevd", "history" or "shocks", and return the figure.

        `ax` holds d x d axes for responses, and d for the others.
        """
        from carmajax.svarma.results.plots import plot_fit

        return plot_fit(self._fitted, kind, horizon, ax)

    def summary(self, level: float = 0.95) -> Text:
        """A table of estimates, errors, intervals, criteria, tests of the shocks and warnings."""
        return structural_summary(self._fitted, level)

    def save(self, path: FilePath) -> None:
        """Write the estimates and the data to one file, which `load` reads. It holds no code."""
        write_archive(path, saving.svarma_record(self._fitted))

    def __repr__(self) -> str:
        return summary.fit_line(f"SVARMAFit {self.model.order}", self._estimate, self.nobs)
