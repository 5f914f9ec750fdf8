"""`fit`: one model for one set of data."""

from collections.abc import Mapping, Sequence
from typing import Any

from carmajax.api.arguments import matched_up, specify
from carmajax.core.types import ArrayLike, Key, Keywords, Labels, Optimizer, Times, Window
from carmajax.data.classes import labels_in
from carmajax.data.exogenous.given import GivenInputs
from carmajax.data.inputs import UNIT_STEP
from carmajax.data.observations import observe
from carmajax.estimators.fit import whole_fit
from carmajax.models.base import Model
from carmajax.models.sums.names import Components
from carmajax.results.drivers import Driven
from carmajax.results.fit import Fit


def fit(
    y: ArrayLike,
    order: tuple[int, int] | None = None,
    *,
    indices: Sequence[int] | None = None,
    diagonal: bool = False,
    model: Model | None = None,
    dt: float = UNIT_STEP,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    band: ArrayLike | None = None,
    mean: bool | None = None,
    trend: int = False,
    regressors: ArrayLike | None = None,
    jitter: bool | str | Labels = False,
    fixed: Mapping[str, float] | None = None,
    method: str = "qml",
    cov_type: str = "sandwich",
    starts: int | None = None,
    optimizer: Optimizer | None = None,
    key: Key | None = None,
    time_unit: str | None = None,
    periods: tuple[float, float] | None = None,
    components: Components | None = None,
    initial: str = "stationary",
    window: Window | None = None,
    lags: tuple[float, float] | None = None,
    group: Labels | None = None,
    random_mean: bool = False,
    drivers: int | None = None,
    steady_state: bool = False,
    cov_lags: int | None = None,
    driver: Driven | None = None,
    inputs: GivenInputs | None = None,
    factors: int | None = None,
    cointegration: int | None = None,
    random_slopes: Sequence[str] | None = None,
    **options: Any,
) -> Fit:
    """Estimate a model, with a global search that needs no start values.

    The default maximises the exact Gaussian log-likelihood (see `loglik`), which is consistent for
    any driving Lévy process with enough moments. The result is stable, minimum-phase, free of
    aliased poles, and independent of the units of `y` and of time.

    Args:
        y: (n,) or (n, d); an array, or an object of pandas, xarray, polars or astropy. NaN or a
            mask marks a missing entry.
        order: (p, q), for a `CARMA` model.
        indices: d Kronecker indices, for an `MCARMA` model.
        diagonal: with `order`, fit one CARMA to each column, with correlated drivers.
        model: any model, which gives the structure and one start.
        dt: the regular time step. Given with evenly spaced dates, it sets the unit of time.
        t: (n,), the times or dates, in any order. By default, the labels of `y`.
        yerr: known standard deviations of measurement errors: one number, (n,), (d,) or (n, d).
        band: (n,), a label for each value of a long-format `y`. Each label, in sorted order,
            becomes one series.
        mean: whether to estimate a constant mean. By default it is estimated, unless `model` is
            given and has none.
        trend: the degree of a polynomial trend, True being one. Its coefficients are "trend",
            "trend^2", ..., in the time since the first row, at which the mean is the level.
            With `cointegration` it is a drift that leaves the equilibria alone.
        regressors: (n,) or (n, k), variables whose slopes are estimated with the rest. Words and
            categories become dummies. Like any labelled argument, they are matched by their labels.
        jitter: whether to estimate the variance of further white measurement noise. With "full"
            the noise of a row has a covariance between the series. With a label for each row, such
            as its instrument, each label has a variance "jitter[label]".
        fixed: values of parameters to hold, by their names in `param_names`.
        method: "qml" (quasi-maximum likelihood), "reml" (its restricted form, for short series with
            a mean, trend or regressors), "weighted" (for jumps at uneven times), "whittle",
            "adjusted_whittle", "indirect", "robust", or "non_gaussian" (the dynamics and the
            `driver`'s law together, by the innovations' own densities).
        cov_type: "sandwich", which is valid for non-Gaussian drivers too, "hessian" or "opg".
        starts: a number of local searches to run in place of the default, adaptive search. With
            `model`, 1 means one search from that model.
        optimizer: an optax optimiser to use in place of the built-in BFGS.
        key: varies the random start values. A fit is deterministic with or without it.
        time_unit: "second", "minute", "hour", "day", "week", "month", "quarter" or "year": what
            dates and durations count in, and what bare times are in. By default it is inferred.
        periods: (shortest, longest), the range in which oscillations are sought. By default it
            follows from the times, and the summary prints it.
        components: the parts of a `Sum`, in place of `order`: a list, or a dict that names them.
            Each is "drw", "oscillator", "cycle", "matern32", "matern52", "random_walk",
            "integrated", (p, q), or a model such as `Seasonal`.
            For several series each part has a covariance between them; see `Correlated`.
        initial: "stationary"; "conditional", for the likelihood given the first row; or "free",
            for a diffuse start. In a panel, a free start has a mean and a covariance to estimate.
        window: (start, end), each (n,) or (n, d), in place of `t`: each value is the mean of the
            process over its window. One of no width is a point.
        lags: (least, greatest), the range searched. The series then show one process, each with
            its own delay, scale and mean; see `Lagged`.
        group: (n,), the member of a panel that each row belongs to. All have the same parameters,
            and errors are clustered. A MultiIndex of members and times serves too.
        random_mean: whether each member has its own level, of a variance "between" to estimate.
        drivers: with `indices`, the dimension of the driver, if it is below that of `y`.
        steady_state: whether to maximise `loglik(..., steady_state=True)`, the objective (2.14) of
            Schlemm and Stelzer (2012). The result's `loglik` is still the exact one.
        cov_lags: the order of the sandwich's autoregression on the scores. By default it is
            floor((n / log n)^(1/3)); 0 takes the scores as uncorrelated.
        driver: a family of `levy.fit_driver`, such as "nig", whose law is fitted to the innovations
            after the dynamics; or a known driver. Predictions then have its tails. For "indirect",
            a driver is only that of its simulated paths.
        inputs: causes whose effect builds up over time: a table indexed by its own times, in which
            a value holds until the next, or `Inputs`. "gain[name]" is the final response to a
            lasting unit input, or for a unit root the lasting rate of change.
        factors: the number of processes that all series share, each of which is the model or the
            sum of the components; see `Factors`. Without `yerr` it implies `jitter=True`.
        cointegration: the number of equilibria among series that wander; see `Cointegrated` and
            `select_rank`. Any `components` are added to it, as short-run dynamics.
        random_slopes: names of regressors, or "trend", whose slopes differ between the members of a
            panel. They and any random mean have a full covariance, "between[...]".
        options: keywords of the chosen `method`, such as Whittle's `taper` and `debiased`; the
            manual's page on each method lists them.

    >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
    >>> result = cj.fit(y, order=(2, 1))
    >>> result.param_names, result.converged
    (['a1', 'a2', 'b0', 'b1', 'mean'], True)
    """
    spec = specify(
        order,
        indices=indices,
        diagonal=diagonal,
        model=model,
        mean=mean,
        trend=trend,
        jitter=jitter,
        fixed=fixed,
        method=method,
        cov_type=cov_type,
        starts=starts,
        optimizer=optimizer,
        key=key,
        periods=periods,
        components=components,
        initial=initial,
        lags=lags,
        random_mean=random_mean,
        drivers=drivers,
        steady_state=steady_state,
        cov_lags=cov_lags,
        driver=driver,
        factors=factors,
        cointegration=cointegration,
        inputs=inputs,
        random_slopes=random_slopes,
        **options,
    )
    kinds: Keywords = {"window": window, "group": group, "classes": labels_in(jitter)}
    data = observe(y, dt, t, yerr, regressors, band, time_unit, pooled=True, **kinds)
    return Fit(whole_fit(*matched_up(spec, data, y, inputs)))
