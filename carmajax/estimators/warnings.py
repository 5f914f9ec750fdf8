"""What is doubtful about an estimate, in words."""

from collections.abc import Sequence

import numpy as np

from carmajax.core.types import Order
from carmajax.estimators.outcome import CANCELLED, Flagging, Grounds
from carmajax.estimators.status import Status
from carmajax.inference.curvature import named_causes
from carmajax.inference.sandwich import FEW_MEMBERS, HESSIAN, NO_LAGS
from carmajax.inference.theory import causes
from carmajax.models.base import Model

# Fitted roots this close, for their size, are named as the cause of a singular information.
_CLOSE = 0.02

_NOT_CONVERGED = (
    "the optimiser has not converged to a maximum, so the estimates and their errors are "
    "unreliable; try a lower order, or more starts"
)
_DEGENERATE_SCORES = (
    "the scores have no valid covariance, as when the series is almost deterministic, so some "
    'standard errors are missing; cov_type="hessian" does not need one'
)
_FALLBACKS = {
    HESSIAN: "{} observations are too few for sandwich standard errors; the inverse Hessian is "
    "used, which assumes a Gaussian process",
    FEW_MEMBERS: "the members are too few for clustered standard errors; the inverse Hessian is "
    "used, which assumes that they are alike and Gaussian",
    NO_LAGS: "{} observations are too few for the sandwich's long autoregression; the standard "
    "errors ignore serial correlation in the scores",
}
_SPIKES = (
    "{} isolated value(s) lie far from both their predictions and their neighbours, and weigh "
    'heavily on the estimates; if they are outliers, use method="robust"'
)
OUT_OF_BAND = (
    "every search that began within periods= left that range, so the fit oscillates outside it; "
    "these data have no optimum of this order there"
)
_LEAKAGE = (
    "the periodogram suffers from leakage, as that of a smooth or nearly non-stationary series "
    "does, so the estimates may be biased and their errors too small; use taper=0.2 or "
    'method="qml"'
)


def in_words(
    status: Status, grounds: Grounds, model: Model, names: Sequence[str | None], cancelled: Order
) -> list[str]:
    """The warnings of an outcome."""
    if not status:
        return []
    lost = [str(name) for name, flag in zip(names, grounds.lost) if flag]
    fallback = _FALLBACKS.get(int(grounds.fallback))
    return [
        *[_NOT_CONVERGED] * (Status.NOT_CONVERGED in status),
        *_curvature_warnings(named_causes(grounds.causes), lost, model),
        *(_cancellation_warnings(grounds, cancelled) if Status.ORDER in status else []),
        *_pole_warnings(grounds, Status.PEAK in status),
        *(_line_warnings(grounds) if Status.LINE in status else []),
        *([fallback.format(int(grounds.nobs))] if fallback else []),
        *[_SPIKES.format(int(grounds.spikes))] * (Status.OUTLIERS in status),
        *[_LEAKAGE] * (Status.LEAKAGE in status),
        *[_DEGENERATE_SCORES] * bool(grounds.degenerate),
        *(_flag_warnings(grounds.flagging) if grounds.flagging else []),
    ]


def _curvature_warnings(found: frozenset[str], lost: list[str], model: Model) -> list[str]:
    """Why any parameters are `lost`."""
    warnings: list[str] = []
    if not lost or not found:
        return warnings
    roots = model._root_causes(_CLOSE)
    if found == {"fold"} and not roots:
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


def _cancellation_warnings(grounds: Grounds, cancelled: Order) -> list[str]:
    """Where a pole and a zero cancel, the model is of a lower order and is not identified."""
    gain = float(grounds.gain_over_cancelled)
    verdict = (
        "are not identified, and get no standard errors"
        if gain < CANCELLED
        else "may not be identified, and their standard errors may mislead"
    )
    return [
        f"the order may be too high: order {cancelled}, in which a pole and a "
        f"zero cancel, fits almost as well (likelihood ratio {max(gain, 0):.2f}), so the "
        f"coefficients {verdict}"
    ]


def _line_warnings(grounds: Grounds) -> list[str]:
    assert grounds.line is not None
    omega, fold = float(grounds.line[0]), float(grounds.cadence.band.fold)
    omega = omega if omega < fold else abs((omega + fold) % (2 * fold) - fold)
    return [
        f"the residuals hold a periodic signal, of period {2 * np.pi * grounds.time / omega:.5g} "
        "or an alias of that, which the model leaves out; try a higher order"
    ]


def undamped_warning(period: float) -> str:
    return (
        f"nearly non-stationary: the oscillation of period {period:.4g} hardly decays over "
        "the data; consider an undamped cj.Cycle, a periodic mean, or seasonal differencing"
    )


def _pole_warnings(grounds: Grounds, unchecked: bool) -> list[str]:
    """Poles that do not suit the sampling. An `unchecked` peak may not be there at all."""
    (poles, slow, undamped, fast, aliased), warnings = grounds.poles, []
    time, span, nyquist = map(
        float, (grounds.time, grounds.cadence.span, grounds.cadence.rates.nyquist)
    )
    if slow.any():
        warnings.append(
            f"nearly non-stationary: the time scale {time / abs(poles[slow]).min():.3g} is long "
            f"for data that span {time * span:.3g}, so it and the mean are poorly "
            "determined; consider a unit root (cj.RandomWalk or cj.Integrated) in place of "
            "differencing the series, or fitting a trend"
        )
    if undamped.any() and not unchecked:
        slowest = max(poles[undamped], key=np.real)
        warnings.append(undamped_warning(2 * np.pi * time / abs(slowest.imag)))
    if fast.any():
        warnings.append(
            f"a pole ({poles.real.min() / time:.3g}) is on the boundary towards minus infinity, "
            "too fast for the sampling to resolve: the order is too high, or the data hold white "
            "noise (try jitter=True)"
        )
    if aliased.any() and grounds.cadence.band.lowest > 0:
        warnings.append(
            f"a pole oscillates on the boundary at the period {2 * np.pi * time / nyquist:.4g}, "
            "the shortest that was searched; widen periods="
        )
    elif aliased.any():
        where = "beyond" if np.abs(poles.imag).max() > nyquist else "on the boundary at"
        warnings.append(
            f"a pole oscillates {where} the Nyquist frequency {nyquist / time:.4g} "
            "and cannot be told from its aliases; the sampling is too coarse for this model"
        )
    return warnings


def phase_warnings(model: Model, time: float) -> list[str]:
    """For a model whose fixed values may forbid its mirror image; `time` is the standard unit."""
    wrong = model._space()._continuous and (np.asarray(model.zeros).real * time > 1e-6).any()
    return ["the fixed values leave a zero in the right half plane: not minimum-phase"] * bool(
        wrong
    )


def _flag_warnings(tally: Flagging) -> list[str]:
    """Whether a robust fit has too many outliers, or cannot tell them from the other values."""
    warnings, (share, crowded, borderline, expected, overlap) = [], tally
    if crowded:
        warnings.append(
            f"{share:.0%} of the values are flagged as outliers, which nears the breakdown of the "
            "method: the estimates may be biased, and their standard errors too small"
        )
    if overlap:
        warnings.append(
            f"{borderline} values lie 3 to 4 standard deviations from their predictions, against "
            f"{expected:.1f} in Gaussian data: either outliers overlap the process's own range, or "
            'the driver has jumps, which are then cut off and lower the scale (use method="qml")'
        )
    return warnings
