"""What is doubtful about an estimate, in words."""

import numpy as np

from carmajax.estimators.problem import Problem
from carmajax.inference.curvature import Curvature
from carmajax.inference.theory import causes
from carmajax.models.base import Model
from carmajax.models.starts.search import Optima

# A random walk's fitted rate times the span of the data exceeds this in under 1% of samples.
_UNIT_ROOT = 22.0
# A mode with this rate times the step leaves e^-20 of itself in the next sample.
_TOO_FAST = 20.0
# Fitted roots this close, for their size, are named as the cause of a singular information.
_CLOSE = 0.02
# Robust fits begin to break down above this share of outliers, and an autoregression also when
# less than this share of its windows is free of them.
_CROWDED, _CLEAN_WINDOWS = 0.2, 0.35

DEGENERATE_SCORES = (
    "the scores have no valid covariance, as when the series is almost deterministic, so some "
    'standard errors are missing; cov_type="hessian" does not need one'
)


def curvature_warnings(
    curvature: Curvature, converged: bool, lost: list[str], model: Model
) -> list[str]:
    """Whether the estimate is an optimum, and why any parameters are `lost`."""
    warnings = []
    if not converged:
        warnings.append(
            "the optimiser has not converged to a maximum, so the estimates and their errors are "
            "unreliable; try a lower order, or more starts"
        )
    if not lost or not curvature.causes:
        return warnings
    roots = model._root_causes(_CLOSE)
    if curvature.causes == {"fold"} and not roots:
        warnings.append(
            "the estimate is on a boundary of the parameter space, where the information is "
            f"singular ({causes.fold_cause(model, _CLOSE)}); no standard error is given for "
            f"{', '.join(lost)}"
        )
    else:
        warnings.append(
            f"the information is singular: {', '.join(lost)} are not identified by these data, "
            "and get no standard errors; "
            + ("; ".join(roots) or "use a lower order or fix some parameters")
        )
    return warnings


def cancellation_warnings(problem: Problem, found: Optima, threshold: float) -> list[str]:
    """Where a pole and a zero cancel, the model is of a lower order and is not identified."""
    gain = found.gain_over_cancelled
    if gain >= 2 * np.log(problem.sample.nobs):
        return []
    verdict = (
        "are not identified, and get no standard errors"
        if gain < threshold
        else "may not be identified, and their standard errors may mislead"
    )
    return [
        f"the order may be too high: order {found.cancelled}, in which a pole and a "
        f"zero cancel, fits almost as well (likelihood ratio {max(gain, 0):.2f}), so the "
        f"coefficients {verdict}"
    ]


def pole_warnings(problem: Problem, model: Model) -> list[str]:
    """Poles that are too slow, too quick or too fast in oscillation for the sampling."""
    sample, time = problem.sample, float(problem.layout.units.time)
    poles, warnings = np.asarray(model.poles) * time, []
    continuous = model._space()._continuous
    if not continuous:
        poles = np.log(poles[poles != 0])
    if not sample.stationary:  # its unit roots are meant
        poles = poles[poles != 0]
    slow = abs(poles) * sample.span < _UNIT_ROOT
    undamped = ~slow & (-poles.real * sample.span < 1)
    if slow.any():
        warnings.append(
            f"nearly non-stationary: the time scale {time / abs(poles[slow]).min():.3g} is long "
            f"for data that span {time * sample.span:.3g}, so it and the mean are poorly "
            "determined; consider differencing the series or fitting a trend"
        )
    if undamped.any():
        period = 2 * np.pi * time / abs(poles[undamped][0].imag)
        warnings.append(
            f"nearly non-stationary: the oscillation of period {period:.4g} hardly decays over "
            "the data; consider removing it as a periodic mean, or seasonal differencing"
        )
    if not continuous:
        return warnings
    if (-poles.real * sample.spacing[0] > _TOO_FAST).any():
        warnings.append(
            f"a pole ({poles.real.min() / time:.3g}) is on the boundary towards minus infinity, "
            "too fast for the sampling to resolve: the order is too high, or the data hold white "
            "noise (try jitter=True)"
        )
    highest = abs(poles.imag).max(initial=0.0) / sample.rates.nyquist
    if highest > 0.995:
        where = "beyond" if highest > 1 else "on the boundary at"
        warnings.append(
            f"a pole oscillates {where} the Nyquist frequency {sample.rates.nyquist / time:.4g} "
            "and cannot be told from its aliases; the sampling is too coarse for this model"
        )
    if problem.relaxed is not None and (np.asarray(model.zeros).real * time > 1e-6).any():
        warnings.append("the fixed values leave a zero in the right half plane: not minimum-phase")
    return warnings


def flag_warnings(
    flags: np.ndarray, white: np.ndarray, seen: np.ndarray, lags: int = 0
) -> list[str]:
    """Whether a robust fit has too many outliers, or cannot tell them from the other values."""
    warnings, share = [], (flags.sum(axis=0) / seen.sum(axis=0)).max()
    spoilt = np.convolve(flags.any(axis=1), np.ones(lags + 1), "valid") > 0
    if share > _CROWDED or (lags and 1 - spoilt.mean() < _CLEAN_WINDOWS):
        warnings.append(
            f"{share:.0%} of the values are flagged as outliers, which nears the breakdown of the "
            "method: the estimates may be biased, and their standard errors too small"
        )
    # A normal law has 0.26% of its mass between 3 and 4 deviations.
    borderline, expected = np.sum(abs(abs(white) - 3.5) < 0.5), 0.00264 * seen.sum()
    if borderline > 3 * expected + 4 * np.sqrt(expected) + 1:
        warnings.append(
            f"{borderline} values lie 3 to 4 standard deviations from their predictions, against "
            f"{expected:.1f} in Gaussian data: either outliers overlap the process's own range, or "
            'the driver has jumps, which are then cut off and lower the scale (use method="qml")'
        )
    return warnings
