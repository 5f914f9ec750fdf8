"""What a model's parameters can be known to, before there are any data."""

import numpy as np
from jaxtyping import Float

from carmajax.api.arguments import RandomSlopes, second_order_system
from carmajax.core.arrays import is_traced, to_host
from carmajax.core.types import Array, ArrayLike, Keywords, Labels, Times, Window
from carmajax.core.validation import as_choice, as_flag, as_lags, as_step, on_host
from carmajax.data.slopes import slope_names
from carmajax.data.traced import design_series, placed_design
from carmajax.inference.theory.bartlett import limit_covariance, shock_cumulant
from carmajax.inference.theory.identification import identify
from carmajax.inference.theory.information import (
    limit_of_estimates,
    row_information,
    total_information,
)
from carmajax.inference.theory.periodogram import Weight, limit_variance
from carmajax.likelihood.series import require_suited
from carmajax.models.base import Model, system_of
from carmajax.models.panel.model import with_levels
from carmajax.models.system import require_whole_steps
from carmajax.results.identifiability import Identifiability
from carmajax.simulation.driver import Driver, as_driver, cumulants_in
from carmajax.simulation.paths import forcing

_METHODS = ("qml", "whittle", "adjusted_whittle")


def fisher_information(
    model: Model,
    *,
    dt: ArrayLike = 1.0,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    window: Window | None = None,
    group: Labels | None = None,
    random_mean: ArrayLike | None = None,
    random_slopes: RandomSlopes | None = None,
    regressors: ArrayLike | None = None,
    trend: bool = False,
) -> Float[Array, "k k"]:
    """Fisher's information about `model.params` in Gaussian data.

    Without `t` it is the information in each row of a long regular series: the mean over frequency
    of tr(f^-1 ∂f f^-1 ∂f) / 2 for the spectral density f, plus the term of the mean. With `t` it
    is the exact total for that design, tr(Σ^-1 ∂Σ Σ^-1 ∂Σ) / 2 + ∂μ' Σ^-1 ∂μ, at a cost linear in
    the number of times. It is differentiable in the model, `dt`, `t` and `yerr`.

    Args:
        model: any model.
        dt: the regular time step.
        t: (n,), the times of a design, in any order.
        yerr: standard deviations of measurement errors: one number or (d,), and with `t` also (n,)
            or (n, d). With `t`, NaN or inf marks an entry that is not observed.
        window, group: (n,), the windows or the members of a design, as in `fit`.
        random_mean: the variance between the members' levels. Its entries are then parameters
            too, which stand before the mean, as in a fit.
        random_slopes: as in `simulate`. The whole covariance of the effects is then among them.
        regressors, trend: with `t` or `window`, the columns whose slopes are parameters too, after
            all others. A random slope of "trend" implies `trend`.

    >>> information = cj.fisher_information(cj.CARMA([0.6, 2.0], [1.0, 0.5]))
    >>> np.sqrt(np.diag(np.linalg.inv(information))).round(3).tolist()
    [1.595, 2.891, 2.672, 1.376]
    """
    system = second_order_system(model)
    model = with_levels(model, random_mean, group is not None, random_slopes)
    slopes = slope_names(random_slopes)
    trend = as_flag(trend, "trend") or "trend" in slopes
    if trend or regressors is not None or window is not None or group is not None:
        require_suited(
            system, window is not None or group is not None, group is not None, "stationary"
        )
        if t is None and window is None and group is None:
            raise ValueError("the information about slopes needs the rows' times, as t= or window=")
        placing: Keywords = {"dt": dt, "t": t, "window": window, "group": group}
        placing |= {"regressors": regressors, "slopes": slopes}
        return total_information(model, placed_design(system, yerr, trend, **placing))
    if t is None:
        return row_information(model, dt, yerr)[0]
    return total_information(model, design_series(system, dt, t, yerr))


def asymptotic_covariance(
    model: Model, *, dt: ArrayLike = 1.0, driver: Driver | None = None, method: str = "qml"
) -> Float[Array, "k k"]:
    """The covariance of the limit of √n (estimate - truth), in the order of `model.params`.

    It is I^-1 (I + K) I^-1, where I is `fisher_information` and K comes from the driver's fourth
    cumulant, and between the mean and the rest from its third. QML and Whittle share it. So does
    the adjusted Whittle estimator, unless the model ties the scale of its spectrum to the shape.

    Args:
        model: any model. One whose information is singular is refused, or gives NaN if traced.
        dt: the regular time step.
        driver: one of `carmajax.levy`; by default Brownian motion, for which K = 0.
        method: "qml", "whittle" or "adjusted_whittle".

    >>> model, jumps = cj.CARMA([0.6, 2.0], [1.0, 0.5]), cj.levy.CompoundPoisson(0.2)
    >>> np.sqrt(np.diag(cj.asymptotic_covariance(model, driver=jumps))).round(3).tolist()
    [1.595, 2.891, 3.539, 1.925]
    """
    adjusted = as_choice(method, "method", _METHODS) == "adjusted_whittle"
    if len(second_order_system(model).observation) > 1 and adjusted:
        raise ValueError('method="adjusted_whittle" needs a model of a single series')
    cov = limit_of_estimates(model, dt, None if driver is None else as_driver(driver), adjusted)
    if not is_traced(cov) and np.isnan(cov).any():
        problems = identifiability(model, dt=dt).problems or [
            "the adjusted function ignores a scale"
        ]
        raise ValueError(f"model is not identified, so there is no limit: {'; '.join(problems)}")
    return cov


def identifiability(model: Model, *, dt: ArrayLike = 1.0) -> Identifiability:
    """Test whether samples `dt` apart determine the parameters, and if not say why.

    The test is on the rank of `fisher_information`, and does not depend on any units. Reflecting a
    zero across the imaginary axis never changes the spectrum; that is not counted, for fits report
    the minimum-phase solution.

    >>> found = cj.identifiability(cj.CARMA(ar=[3.0, 2.0], ma=[1.0, 1.0]))
    >>> found.identified, found.rank, found.problems[0][:30]
    (False, 3, 'a pole and a zero cancel at -1')
    """
    second_order_system(model)
    if is_traced(model, dt):
        raise TypeError("identifiability needs a concrete model; under jit use fisher_information")
    return Identifiability(*identify(model, dt))


def _jumps(model: Model, driver: Driver) -> tuple[Array, Array]:
    """Return how the driver enters the state, and its fourth cumulant."""
    loading = forcing(model, as_driver(driver)).loading
    return loading, cumulants_in(driver, loading.shape[1]).fourth


def acf_covariance(
    model: Model,
    lags: ArrayLike,
    *,
    dt: ArrayLike = 1.0,
    driver: Driver | None = None,
    correlation: bool = False,
) -> Float[Array, "m m"]:
    """The covariance of the limit of √n (sample autocovariances - true ones), for one series.

    With the model's kernel f and g_q(u) = Σ_k f(u + k dt) f(u + (k + q) dt), it is
    v_pq = κ ∫ g_p g_q du + Σ_r [γ(r) γ(r + q - p) + γ(r + q) γ(r - p)], where u runs over one step
    and κ is the driver's excess kurtosis at time one. Unlike in discrete time, κ also enters the
    covariance of the autocorrelations. It is differentiable in the model and `dt`.

    Args:
        model: any model of a single series.
        lags: (m,), concrete integers that count steps of `dt`.
        dt: the regular time step.
        driver: one of `carmajax.levy`; by default Brownian motion, for which κ = 0.
        correlation: whether to give the covariance of the autocorrelations.

    >>> model = cj.CARMA([1.0525, 1.5], [1.0])
    >>> np.asarray(cj.acf_covariance(model, [1, 2], correlation=True)).round(4).tolist()
    [[0.3127, 0.5343], [0.5343, 1.2623]]
    """
    system, step, counts = system_of(model), as_step(dt), np.atleast_1d(as_lags(lags))
    if len(system.observation) > 1:
        raise ValueError(f"model must be of a single series, but has {len(system.observation)}")
    require_whole_steps(system, step, "dt")
    jumps = None if driver is None else _jumps(model, driver)
    longest = 2 ** max(int(counts.max()).bit_length(), 4)
    return limit_covariance(
        system, step, jumps, counts, longest, as_flag(correlation, "correlation")
    )


@on_host("integrated_periodogram_variance")
def integrated_periodogram_variance(
    model: Model, weight: Weight, *, dt: ArrayLike = 1.0, driver: Driver | None = None
) -> float:
    """The variance of the normal limit of Σ tr(η (I - f)) / 2√n, for one series or several.

    The sum runs over ω = πj/n for j = 1 - n, ..., n, with the `periodogram` I of the centred series
    and its spectral density f. By Proposition 5 of Fasen-Hartmann and Mayer (2022) the variance is
    ∫ tr(η f η f) dω / π + vec(G)' K vec(G). Here G = ∫ Φ* η Φ dω / 4π² for the response Φ to the
    state's shocks, and K is their fourth cumulant.

    Args:
        model: any stationary model of d series.
        weight: η, a function from m frequencies in (-π, π) to m real numbers, or to m Hermitian
            matrices of shape (d, d).
        dt: the regular time step.
        driver: one of `carmajax.levy`; by default Brownian motion, for which K = 0.

    >>> round(cj.integrated_periodogram_variance(cj.CARMA([0.5], [1.0]), np.cos), 4)
    0.0936
    """
    system, step = system_of(model), as_step(dt)
    if not callable(weight):
        raise TypeError(f"weight must be a function of the frequencies, got {weight!r}")
    require_whole_steps(system, step, "dt")
    flow, cumulant = system.discretise(step)[0], np.zeros((len(system.dynamics) ** 2,) * 2)
    if driver is not None:
        cumulant = np.asarray(shock_cumulant(system, step, *_jumps(model, driver)))
    return limit_variance(
        *to_host((flow.transition, flow.noise, system.observation)), cumulant, weight
    )
