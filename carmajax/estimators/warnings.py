"""What is doubtful about an estimate, in words."""

import re
from collections.abc import Sequence

import numpy as np

from carmajax.core.types import Order
from carmajax.estimators.outcome import CANCELLED, Evidence, Flagging
from carmajax.estimators.remedies import Remedies, either
from carmajax.estimators.status import Status
from carmajax.inference.curvature import named_causes
from carmajax.inference.sandwich import FEW_MEMBERS, HESSIAN, NO_LAGS
from carmajax.inference.theory import causes
from carmajax.models.base import Model

# Fitted roots this close, for their size, are named as the cause of a singular information.
_CLOSE = 0.02

# The parameters that are variances, or their roots.
_VARIANCES = re.compile(r"(jitter|between|start_cov)(\[.*\])?|(.*\.)?((sd|cov)(\[.*\])?|sigma)")

_NOT_CONVERGED = (
    "the optimiser has not converged to a maximum, so the estimates and their errors are unreliable"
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
    "heavily on the estimates; if they are outliers, {}"
)
_JUMPS = (
    "the residuals have the heavy tails of jumps, and some gaps are short, so these estimates hang "
    'on whether a jump fell in one and their standard errors are unsafe; use method="weighted"'
)
_WAVES = "a sine and a cosine of that period among the regressors"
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
    status: Status,
    evidence: Evidence,
    model: Model,
    names: Sequence[str | None],
    cancelled: Order,
    remedies: Remedies,
) -> list[str]:
    """The warnings of an outcome."""
    if not status:
        return []
    lost = [str(name) for name, flag in zip(names, evidence.lost) if flag]
    fallback = _FALLBACKS.get(int(evidence.fallback))
    fast = _fast_warnings(evidence, model, remedies)
    cure = f"use {remedies.robust}" if remedies.robust else "set them to NaN"
    return [
        *[_NOT_CONVERGED + either(remedies.simpler, remedies.starts)]
        * (Status.NOT_CONVERGED in status),
        *_curvature_warnings(named_causes(evidence.causes), lost, model, remedies, bool(fast)),
        *(_cancellation_warnings(evidence, cancelled) if Status.ORDER in status else []),
        *_slow_warnings(evidence, Status.PEAK in status, remedies),
        *fast,
        *_alias_warnings(evidence),
        *(_line_warnings(evidence, remedies) if Status.LINE in status else []),
        *([fallback.format(int(evidence.nobs))] if fallback else []),
        *[_SPIKES.format(int(evidence.spikes), cure)] * (Status.OUTLIERS in status),
        *[_JUMPS] * (Status.JUMPS in status),
        *[_LEAKAGE] * (Status.LEAKAGE in status),
        *[_DEGENERATE_SCORES] * bool(evidence.degenerate),
        *(_flag_warnings(evidence.flagging) if evidence.flagging else []),
    ]


def _curvature_warnings(
    kinds: frozenset[str], lost: list[str], model: Model, remedies: Remedies, is_explained: bool
) -> list[str]:
    """Why any parameters are `lost`, unless another warning has explained it."""
    if not lost or not kinds:
        return []
    listed = ", ".join(lost)
    if kinds == {"fold"} and all(map(_VARIANCES.fullmatch, lost)):
        cause = "a variance is zero"
        cause += ", or a correlation is 1 or -1" * any("," in name for name in lost)
    elif kinds == {"fold"} and not model._root_causes(_CLOSE):
        cause = causes.fold_cause(model, _CLOSE)
    else:
        roots = "".join(f"; {x}" for x in model._root_causes(_CLOSE))
        advice = roots or either(remedies.simpler, "fixing some parameters")
        return [
            f"the information is singular: {listed} are not identified by these data, and get no "
            "standard errors" + advice * (not is_explained)
        ]
    return [
        "the estimate is on a boundary of the parameter space, where the information is singular "
        f'({cause}); no standard error is given for {listed}, but conf_int(kind="likelihood") has '
        "intervals"
    ]


def _cancellation_warnings(evidence: Evidence, cancelled: Order) -> list[str]:
    """Where a pole and a zero cancel, the model is of a lower order and is not identified."""
    gain = float(evidence.gain_over_cancelled)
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


def _line_warnings(evidence: Evidence, remedies: Remedies) -> list[str]:
    assert evidence.line is not None
    omega, fold = float(evidence.line[0]), float(evidence.cadence.band.fold)
    omega = omega if omega < fold else abs((omega + fold) % (2 * fold) - fold)
    return [
        f"the residuals hold a periodic signal, of period {2 * np.pi * evidence.time / omega:.5g} "
        "or an alias of that, which the model leaves out" + either(remedies.richer, _WAVES)
    ]


def undamped_warning(period: float, remedies: Remedies) -> str:
    return (
        f"nearly non-stationary: the oscillation of period {period:.4g} hardly decays over the data"
        + either(remedies.cycle, f"removing it by {_WAVES}", lead="; consider ")
    )


def _slow_warnings(evidence: Evidence, unchecked: bool, remedies: Remedies) -> list[str]:
    """Modes that outlast the data. An `unchecked` peak may not be there at all."""
    (poles, slow, undamped, _, _), time, warnings = evidence.poles, float(evidence.time), []
    if slow.any():
        data = f"data that span {time * float(evidence.cadence.span):.3g}"
        data = "the members' records" if remedies.is_panel else data
        advice = either(remedies.unit_root, remedies.trend, lead="; consider ")
        warnings.append(
            f"nearly non-stationary: the time scale {time / abs(poles[slow]).min():.3g} is long "
            f"for {data}, so it and the mean are poorly determined{advice}; "
            'conf_int(kind="likelihood") allows for it'
        )
    if undamped.any() and not unchecked:
        slowest = max(poles[undamped], key=np.real)
        warnings.append(undamped_warning(2 * np.pi * time / abs(slowest.imag), remedies))
    return warnings


def _fast_warnings(evidence: Evidence, model: Model, remedies: Remedies) -> list[str]:
    """Modes that die between the samples, and what is left of the model without them."""
    poles, fast = evidence.poles.values, evidence.poles.fast
    if fast.all():
        return [
            "the series is white noise at this sampling: every mode is too fast for it to resolve, "
            "so the data determine only the mean and the variance"
        ]
    if not fast.any():
        return []
    advice = ": the order is too high" + either(remedies.simpler)
    if remedies.jitter:
        advice += f"; or the data hold white noise (try {remedies.jitter})"
    for part in model._system().parts or ():
        if fast[part.states].all():
            advice = f": the component {part.name!r} is white noise; drop it"
            advice += either(remedies.jitter, lead=", and use ")
        elif fast[part.states].any() and part.stop - part.start == 2 and not part.wanders:
            advice = f': the component {part.name!r} has become a damped walk; use "drw" for it'
    return [
        f"a pole ({poles.real.min() / evidence.time:.3g}) is on the boundary towards minus "
        f"infinity, too fast for the sampling to resolve{advice}"
    ]


def _alias_warnings(evidence: Evidence) -> list[str]:
    poles, aliased, warnings = evidence.poles.values, evidence.poles.aliased, []
    time, nyquist = float(evidence.time), float(evidence.cadence.rates.nyquist)
    if aliased.any() and evidence.cadence.band.lowest > 0:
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
