"""The result of `fit`."""

from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from jaxtyping import Float

from carmajax.batch.engine import Execution
from carmajax.core.tasks import run
from carmajax.core.types import (
    ArrayLike,
    AxesLike,
    Figure,
    FilePath,
    Frame,
    Key,
    Labelled,
    Labels,
    Record,
    Times,
    Window,
)
from carmajax.core.validation import as_choice, as_level, on_host
from carmajax.data.beyond.extension import NewRows, extended, observe_like, regressors_at
from carmajax.data.beyond.future import future_times
from carmajax.data.exogenous.given import GivenInputs, Inputs
from carmajax.estimators.checks.peaks import Peak, peaks_of
from carmajax.estimators.drivers.kept import driver_of
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.posterior.sampling import sample
from carmajax.estimators.profiles.intervals import (
    feature_intervals,
    parameter_intervals,
    profile_interval,
)
from carmajax.estimators.refits.rivals import Rival, rivals_of
from carmajax.files.archive import write_archive
from carmajax.inference.criteria import Criterion, information_criteria
from carmajax.inference.priors import Prior
from carmajax.inference.wald import standard_errors
from carmajax.inference.whiteness import Verdict
from carmajax.results import features, saving, summary, wald
from carmajax.results.bootstrap import Bootstrap, bootstrap_fit
from carmajax.results.diagnostics import Diagnostics, diagnose
from carmajax.results.drivers import Driven, DriverFit, driver_fit
from carmajax.results.posterior.result import Posterior
from carmajax.results.predictions import prediction
from carmajax.results.predictions.backtest import Backtest
from carmajax.results.predictions.components import Component
from carmajax.results.predictions.prediction import Noise, Prediction, Request
from carmajax.results.predictions.rolling import backtest_fit
from carmajax.results.text import Text
from carmajax.results.views import lags, members
from carmajax.results.views.harmonics import harmonics_of
from carmajax.results.views.inputs import inputs_of, response_of
from carmajax.results.views.states import States, equilibrium_errors, states_of
from carmajax.results.wald import Derived, ModelFunction
from carmajax.simulation.driver import Driver
from carmajax.simulation.outliers import Outliers


class Fit:
    """A fitted model, with its data.

    Besides the attributes below it has `model`, `params`, `param_names`, `stderr`, `cov`,
    `cov_type`, `loglik`, `aic`, `aicc`, `bic`, `nobs`, `converged` and `warnings`. `loglik` is the
    exact Gaussian log-likelihood whatever the method, without any values flagged as `outliers`.

    Attributes:
        method: the estimator.
        time_unit: the unit of time, such as "day", if one was given or inferred, else None.
    """

    def __init__(self, fitted: FittedModel) -> None:
        estimate, data = fitted.estimate, fitted.data
        self._fitted, self._estimate, self._data = fitted, estimate, data
        self.model: Any = estimate.model._shown()
        self.params, self.param_names = estimate.params, estimate.names
        self.cov, self.cov_type, self.loglik = estimate.cov, estimate.cov_type, estimate.loglik
        self.converged, self.warnings = estimate.converged, estimate.warnings
        self.nobs, self._count = data.nobs, int(estimate.free.sum())
        self.method, self.time_unit = fitted.spec.method, data.time_unit
        self._intervals: dict[float, Record] = {}

    @property
    def stderr(self) -> Float[np.ndarray, " k"]:
        """Standard errors: the square roots of the diagonal of `cov`."""
        return standard_errors(self.cov)

    def _criterion(self, name: str) -> float:
        value = information_criteria(self.loglik, self._count, self.nobs)[name]
        return Criterion(value).of(self._fitted.basis)

    @property
    def aic(self) -> float:
        """-2 loglik + 2k, for k free parameters.

        The criteria of fits with different numbers of unit roots, or different `initial`, are of
        different parts of the data: comparing or subtracting them raises an error.
        """
        return self._criterion("aic")

    @property
    def aicc(self) -> float:
        """AIC + 2k(k + 1) / (nobs - k - 1)."""
        return self._criterion("aicc")

    @property
    def bic(self) -> float:
        """-2 loglik + k log(nobs)."""
        return self._criterion("bic")

    @on_host("conf_int")
    def conf_int(self, level: float = 0.95, kind: str = "wald") -> Float[np.ndarray, "k 2"]:
        """Intervals, with one row (lower, upper) for each parameter.

        Args:
            level: their nominal coverage.
            kind: "wald" is estimate ± z stderr, which covers too seldom unless the data span about
                100 time scales. "likelihood" holds the values at which twice the fall of the
                restricted profile likelihood is below z². Under heavy tails that fall is scaled by
                the sandwich. An end that the data do not bound is infinite, or zero.

        A lag's interval, of either kind, cuts equal tails from the integral of `lag_profile`.
        """
        if as_choice(kind, "kind", ("wald", "likelihood")) == "wald":
            return summary.usual_intervals(self._estimate, level)
        return run(parameter_intervals(self._fitted, as_level(level), self._estimate.free))

    def _features(self, level: float) -> Record:
        if (level := as_level(level)) not in self._intervals:
            self._intervals[level] = run(feature_intervals(level, self._fitted))
        return self._intervals[level]

    @on_host("features")
    def features(self, level: float = 0.95) -> Frame:
        """What people publish, as a table of estimate, lower and upper, with likelihood intervals.

        The rows are "amplitude", the standard deviation of the process, for each series; and for
        the slowest mode λ that has one, "time_scale" -1 / Re λ, "period" 2π / Im λ and "quality"
        |λ| / (-2 Re λ); then "time_scale[1]" and so on. A period without an upper bound, or a
        quality below a half, means that the mode need not oscillate. In a sum each
        component has its own rows, such as "drw.time_scale". A unit root has none.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).features().index.tolist()
        ['amplitude', 'time_scale', 'period', 'quality']
        """
        return features.feature_frame(self._features(level))

    @property
    def restricted_loglik(self) -> float:
        """What method="reml" maximises, at this fit's estimates.

        It is -½ [(n - k) log 2π + log det K + log det(X' K⁻¹ X) + r' K⁻¹ r], for the design X of
        the k estimated means and slopes, and the residuals r of generalised least squares. Fits
        with different designs do not compare by it.
        """
        self._fitted.require_build("the restricted likelihood")
        return self._fitted.restricted_loglik()

    @on_host("posterior")
    def posterior(
        self,
        *,
        key: Key = 0,
        draws: int = 2000,
        priors: Mapping[str, Prior] | None = None,
        chains: int = 4,
    ) -> Posterior:
        """Sample the posterior under the Gaussian likelihood. It needs BlackJAX, and no tuning.

        Args:
            key: a JAX key or an integer.
            draws: how many, in all. Each chain also warms up for 200 steps.
            priors: laws from `carmajax.priors`, in the data's units. A CARMA takes them for the
                rows of `features`, a `Parametric` model or one with fixed dynamics for its
                parameters, and any fit for its jitter. The summary prints the defaults.
            chains: how many; they start from the fit and its rivals in turn.
        """
        return Posterior(self._fitted, sample(self._fitted, key, draws, chains, priors))

    def to_frame(self, level: float = 0.95) -> Frame:
        """A pandas table of estimates, standard errors and intervals, indexed by name."""
        return summary.parameter_frame(self._estimate, level)

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def summary(self, level: float = 0.95) -> Text:
        """A table of estimates, errors, intervals, criteria, poles, features and warnings."""
        lines = features.feature_lines(self._fitted, lambda: self._features(level), as_level(level))
        return summary.fit_summary(self._fitted, level, lines)

    @property
    def outliers(self) -> Labelled | None:
        """True for each value that a robust method flagged, in the shape, order and type of `y`.

        `loglik`, the residuals and all predictions treat those values as missing. It is None for a
        method that looks for no outliers.
        """
        flags = self._fitted.flags
        return None if flags is None else self._data.like_input(flags.copy())

    @property
    def driver(self) -> Driver | None:
        """The law that `fit(driver=...)` estimated or was given, or None."""
        return driver_of(self._fitted)

    @property
    def driver_fit(self) -> DriverFit | None:
        """The estimate of `driver`, with its errors, log-likelihood and quantile plot, or None."""
        return driver_fit(self._fitted)

    @property
    def rivals(self) -> list[Rival]:
        """Other optima that the search met and the data hardly exclude, best first.

        Each has `model`, `loglik` and `params`. There are at most five, within 4.6 of this fit's
        log-likelihood (odds of 100). Aliases on a grid fit equally well, and `summary` names them.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).rivals
        []
        """
        return rivals_of(self._fitted)

    @property
    def peaks(self) -> list[Peak]:
        """The narrow peaks, of quality above 5, the longest period first.

        Each has `period`, `quality`, `gain`, `false_alarm`, and `alias`: the period of a slower
        alias that the data hardly tell from it, or None. The gain g is the log-likelihood
        that the peak adds to red and white noise and the other peaks. The probability that noise
        gains as much at one of the periods searched is about 1 - exp(-0.3 N e^-g / √(1 + g)), for
        N cycles of the shortest period in the data's span. Like `rivals`, they belong to a search,
        and are not carried over by `apply` and `append`.

        >>> y = cj.simulate(cj.CARMA([0.1, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).peaks[0].false_alarm < 1e-6
        True
        """
        return peaks_of(self._fitted)

    @property
    def residuals(self) -> Labelled:
        """Standardised one-step prediction errors, in the shape, order and type of `y`.

        Under the model they are uncorrelated with unit variance. Each entry of a row is predicted
        from earlier rows and from the entries before it in that row. Missing values and
        `outliers` give NaN.
        """
        return self._data.like_input(self._fitted.white.copy())

    @on_host("predict")
    def predict(
        self,
        t: Times | None = None,
        *,
        regressors: ArrayLike | None = None,
        noise: Noise = False,
        window: Window | None = None,
        component: Component | None = None,
        group: Labels | None = None,
        estimation_error: bool = False,
        driver: Driven | None = None,
        inputs: GivenInputs | None = None,
    ) -> Prediction:
        """E[Y(t) | data] and its standard deviation, by a Kalman smoother in linear time.

        These are the best linear predictions, whatever the driver. Their errors are ∫ g dL plus
        noise, which gives the result its quantiles. By default they treat the parameters as known.

        Args:
            t: (m,), times in any order: before, between, on or after the data. They are dates if
                the data had dates. Rows that were given by `dt` lie at 0, dt, 2 dt, ..., or at
                their labels if `y` had a numeric index other than 0, 1, 2, ... By default, the
                data's own times.
            regressors: (m, k), their values at `t`, if the fit has any.
            noise: whether to add the fitted jitter to the variance, as for a new measurement. With
                a jitter for each class it is a label, or one for each time; True is their average.
            window: (start, end), in place of `t`, for the means over those windows.
            component: a name, or a list of them for their sum: parts of a `Sum` ("process" for any
                other model), inputs, "mean", "trend" and "regression". All add up to the whole.
                Without a process among them, the band is the error of the estimates.
            group: for a panel, a member's label or one for each time. A label that the data lack
                stands for a new member.
            estimation_error: whether the variance includes the error of the estimates, J cov J'
                for the derivatives J of the mean in the parameters.
            driver: the law of L, or a family to fit now. By default it is the fit's `driver`, and
                without one the errors are taken as Gaussian.
            inputs: further values of the fit's inputs, which take over from their first time on.
                Times that neither covers are refused.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> between = cj.fit(y, order=(2, 1)).predict([10.0, 10.5])
        >>> (between.std > 1e-6).tolist()
        [False, True]
        """
        request = prediction.asked(self._fitted, t, window, group, component, regressors, noise)
        fitted = prediction.with_driver(self._fitted, driver)
        if request.chosen and request.chosen.is_known and fitted.unbuilt is None:
            estimation_error = True
        return Prediction(fitted, request._replace(inputs=inputs), estimation_error)

    @on_host("states")
    def states(self, kind: str = "smoothed") -> States:
        """The mean and covariance of the state X at each row, or at the end of its window.

        `kind` is "predicted" (given earlier times), "filtered" (and that time) or "smoothed" (all
        the data). The states are those of the model's state space form; a CARMA's first one is the
        process less its mean, any regression and any response to inputs.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).states("filtered").cov.shape
        (500, 2, 2)
        """
        return states_of(self._fitted, kind)

    def levels(self, level: float = 0.95) -> Frame:
        """Each member's own mean given its rows, for a fit with `random_mean`.

        The table has the columns mean, std, lower and upper. It leaves out any regression.
        """
        return members.levels_of(self._fitted, level)

    def random_effects(self, level: float = 0.95) -> Frame:
        """How each member's mean and slopes differ from the panel's, given its rows.

        The table is indexed by the member and the effect, and has the columns of `levels`. Its
        intervals take the parameters as known.
        """
        return members.random_effects(self._fitted, level)

    def harmonics(self, t: Times | None = None) -> Frame:
        """The amplitude A and the phase φ that the data give each cycle, or harmonic of a season.

        Near the time `t`, by default the first, it is A cos(2π (time - t) / period - φ). The
        deviations include the error of the estimates.
        """
        return harmonics_of(self._fitted, t)

    def lagged_effects(self, h: ArrayLike) -> Derived:
        """Γ(h) Γ(0)⁻¹, the regression of the process on its values h earlier, of shape (m, d, d).

        For an Ornstein-Uhlenbeck process it is exp(A h), whose entry (i, j) is the effect of series
        j on series i. The result is that of `delta_method`; `plot("effects")` draws it.
        """
        return members.effects_of(self._fitted, h)

    @property
    def inputs(self) -> Inputs | None:
        """The fit's inputs with their estimated `gain` and `response`, for `simulate`; or None."""
        return inputs_of(self._fitted)

    def response(self, h: ArrayLike, kind: str = "step") -> Derived:
        """The effect on each series of each input, at the times h after it.

        `kind` is "step", for a unit input that lasts, or "impulse", for a unit dose. The first is
        the integral of the second, and ends at the gain. The result is that of `delta_method`,
        with the axes (time, series, input); `plot("response")` draws both.
        """
        return response_of(self._fitted, h, kind)

    @property
    def equilibrium_errors(self) -> Frame:
        """β'Y + c at each row of a fit with `cointegration`, with a column for each relation.

        They are smoothed states, and so exist in gaps and leave out any noise and short-run parts.
        """
        return equilibrium_errors(self._fitted)

    def lag_profile(self) -> Frame:
        """The greatest log-likelihood at each lag that was tried: parameter, lag and loglik."""
        return lags.lag_frame(self._estimate)

    @on_host("forecast")
    def forecast(
        self,
        steps: int = 1,
        *,
        dt: float | None = None,
        regressors: ArrayLike | None = None,
        noise: Noise = True,
        group: Labels | None = None,
        estimation_error: bool = False,
        driver: Driven | None = None,
        inputs: GivenInputs | None = None,
    ) -> Prediction:
        """`predict` at the next `steps` times after the last row.

        Args:
            steps: how many.
            dt: their spacing, in the model's unit of time. By default it is the data's step, or
                the weekly or monthly pattern of its dates. For other times it is the median step,
                or where they come in tight clusters, up to a fifth of the process's time scale.
            regressors: (steps, k), their future values, if the fit has any.
            noise: whether the variance includes the fitted jitter. It never includes `yerr`.
            group: for a panel, the members to forecast, each from its own last row; by default all.
            estimation_error: as in `predict`. Without it, the result's `warnings` say so if it
                would widen the band by more than a tenth.
            driver, inputs: as in `predict`. An array of inputs has a row for each step.

        After averages, the forecasts are averages as wide as the last.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).forecast(3).t.tolist()
        [500.0, 501.0, 502.0]
        """
        query = future_times(self._data, steps, dt, self._fitted.time_scale, group)
        given = regressors_at(self._data, query, regressors)
        fitted = prediction.with_driver(self._fitted, driver)
        return Prediction(
            fitted, Request(query, given, noise, None, inputs), estimation_error, True
        )

    @on_host("backtest")
    def backtest(
        self,
        start: float | Times = 0.5,
        horizon: int = 1,
        refit: int | None = None,
        *,
        driver: Driven | None = None,
        engine: str = "auto",
        workers: int | None = None,
        progress: bool | None = None,
    ) -> Backtest:
        """Forecast each later value from the rows before it, and score those forecasts.

        The model is fitted again, as it was, to the rows before `start`, so no later value reaches
        an earlier forecast. Error bars, regressors and inputs count as known beforehand.

        Args:
            start: the share of the rows that come first, their number, or the first later date.
            horizon: how many rows each forecast looks ahead; in a panel, of the member's own.
            refit: after how many further rows to fit again, each time on all rows so far. None is
                never. False keeps this fit's own estimates throughout, though they know all rows.
            driver: as in `fit`, in place of this fit's own.
            engine, workers, progress: as in `fit_many`, for the refits.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).backtest(start=400).to_frame().shape
        (100, 6)
        """
        execution = Execution(engine, workers, progress=progress)
        return backtest_fit(self._fitted, start, horizon, refit, driver, execution)

    def apply(
        self,
        y: ArrayLike,
        *,
        dt: float | None = None,
        t: Times | None = None,
        yerr: ArrayLike | None = None,
        band: ArrayLike | None = None,
        regressors: ArrayLike | None = None,
        window: Window | None = None,
        group: Labels | None = None,
        inputs: GivenInputs | None = None,
        jitter: Labels | None = None,
    ) -> Self:
        """The same estimates with other data, without refitting.

        The arguments are those of `fit`; dates count on this fit's calendar, and `dt` defaults to
        its step. The result's log-likelihood, residuals and predictions are those of `y`, and its
        parameters, standard errors and warnings are this fit's. A fit with error bars needs `yerr`,
        and one with a trend needs the rows' times. Without `inputs`, the fit's own must cover them.
        """
        given = NewRows(y, dt, t, yerr, regressors, band, window, group, inputs, jitter)
        new = observe_like(self._data, given, self._fitted.spec.trend)
        return type(self)(self._fitted.applied(new))

    def append(
        self,
        y: ArrayLike,
        *,
        dt: float | None = None,
        t: Times | None = None,
        yerr: ArrayLike | None = None,
        band: ArrayLike | None = None,
        regressors: ArrayLike | None = None,
        window: Window | None = None,
        inputs: GivenInputs | None = None,
        jitter: Labels | None = None,
    ) -> Self:
        """`apply` to this fit's data and the rows `y` together. Rows without times come next.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y[:490], order=(2, 1)).append(y[490:]).nobs
        500
        """
        both = extended(
            self._data, NewRows(y, dt, t, yerr, regressors, band, window, None, inputs, jitter)
        )
        return type(self)(self._fitted.applied(both))

    def delta_method(self, function: ModelFunction) -> Derived:
        """A function of the estimates, with the covariance J cov J' for its exact Jacobian J.

        `function` gives a real number or array, and is written with `jax.numpy`. Its argument is
        the model, or if it subscripts that, a dict of all parameters by their names, as in
        `lambda p: p["beta[a]"] - p["beta[b]"]`. The result has `estimate`, `stderr`, `cov` and
        `conf_int(level)`. A `Parametric` model has its `params`, and their result as `model`.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> decay = cj.fit(y, order=(2, 1)).delta_method(lambda model: 2 / model.ar[0])
        >>> bool(abs(decay.estimate - 2 / 0.6) < 3 * decay.stderr)
        True
        """
        return wald.of_either(self._fitted, function)

    def wald_test(self, restrictions: Mapping[str, float] | ModelFunction) -> Verdict:
        """Test that r = 0 by r' Cov(r)^-1 r, which is chi-square with the rank of r as its `df`.

        `restrictions` is a dict from parameter names to values, or a function of the model as in
        `delta_method`. The test uses `cov`, and so allows for jumps if that is the sandwich. It is
        not valid on a boundary, such as zero jitter. The result has `statistic`, `pvalue` and `df`.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).wald_test({"a1": 0.6, "a2": 2.0}).df
        2
        """
        return wald.restriction_test(self._estimate, restrictions, self.delta_method)

    def diagnostics(self, lags: int | None = None, *, key: Key | None = None) -> Diagnostics:
        """Test the residuals for correlation, a wrong spectrum, dependence and non-normality.

        The result has `portmanteau`, `grenander_rosenblatt`, `cramer_von_mises`, `squares` and
        `normality`, each with a `statistic` and a `pvalue`. The first three allow for estimated
        parameters and for jumps. The last two reject whenever the driver is far from Brownian.

        Args:
            lags: for the portmanteau tests, counted in rows; by default 20, or a fifth of the rows.
            key: varies the draws behind the p-values, which are deterministic with or without it.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).diagnostics().portmanteau.pvalue > 0.01
        True
        """
        return diagnose(self._fitted, lags, key)

    def profile_interval(self, name: str, level: float = 0.95) -> Float[np.ndarray, " 2"]:
        """The values of one parameter that a likelihood ratio test does not reject: (lower, upper).

        The others are fitted again at each value, so the interval follows a skewed likelihood, and
        exists for a parameter without a standard error. An end is infinite if the data set no
        bound, and is the edge of the valid models if that comes first. With sandwich errors the
        ratio is scaled by Hessian variance / sandwich variance, which allows for jumps.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> lower, upper = cj.fit(y, order=(2, 1)).profile_interval("mean", level=0.99)
        >>> bool(lower < 0 < upper)
        True
        """
        return run(profile_interval(self._fitted, name, level))

    def bootstrap(
        self,
        replications: int = 999,
        *,
        key: Key,
        driver: Driver | None = None,
        outliers: Outliers | None = None,
        statistic: ModelFunction | None = None,
        engine: str = "auto",
        workers: int | None = None,
        chunk_size: int | None = None,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
    ) -> Bootstrap:
        """A parametric bootstrap: simulate the fitted model, and fit each path as the data were.

        The paths have the data's times, gaps, error bars and regressors, and the fitted jitter.
        The result has `estimate`, `replicates`, `stderr`, `bias`, `conf_int` and `summary`.

        Args:
            replications: the number of paths. Path i depends only on the key and i.
            key: a JAX key or an integer.
            driver: one of `carmajax.levy`. The default is the fit's own, or else Brownian motion,
                which understates the error of the scale if the data have jumps.
            outliers: an `Outliers` for the paths. Without it, flagged values are missing in them.
            statistic: a function from a model to a number or an array, in place of `params`.
            engine, workers, chunk_size, checkpoint, progress: as in `fit_many`.

        >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
        >>> cj.fit(y, order=(2, 1)).bootstrap(4, key=1).replicates.shape
        (4, 5)
        """
        execution = Execution(engine, workers, chunk_size, checkpoint, progress)
        return bootstrap_fit(
            self._fitted, replications, key, driver or self.driver, outliers, statistic, execution
        )

    def plot(
        self, kind: str | None = None, *, level: float = 0.95, ax: AxesLike | None = None
    ) -> Figure:
        """Draw the fit and its checks, and return the figure.

        Args:
            kind: one panel: "data" (with the smoothed band), "spectrum", "autocorrelation",
                "residuals", "normality" or "folded" (at the period of the strongest oscillation).
                By default those of the first five that the fit has, for each series, and the last
                for a narrow peak. "components", "response", "lag" and "effects" are figures of
                their own.
            level: of the bands, which are Gaussian; `predict().plot()` has a driver's.
            ax: matplotlib axes to draw on: one, one for each series, or five for each series.
                Without `kind`, fewer than five for each series get the "data" panel.
        """
        from carmajax.results.views.figures import plot_fit

        return plot_fit(self._fitted.without_driver(), kind, level, ax)

    def save(self, path: FilePath) -> None:
        """Write the estimates and the data to one file, which `load` reads. It holds no code."""
        write_archive(path, saving.fit_record(self._fitted))

    def __repr__(self) -> str:
        return summary.fit_line(f"Fit {self.model._title()}", self._estimate, self.nobs)
