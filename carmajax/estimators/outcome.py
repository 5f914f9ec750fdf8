"""From an optimum to arrays in the user's units, with a status. It serves traced arrays too."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex, Float, Int

from carmajax.core.arrays import backend
from carmajax.core.lanes.lapack import lapack
from carmajax.core.types import Array, Count, Scalar
from carmajax.estimators.search.arrays import ArrayProblem
from carmajax.estimators.search.convergence import Optimum
from carmajax.estimators.search.settings import CONVERGED
from carmajax.estimators.status import flagged
from carmajax.inference.sandwich import Covariance, clustered, covariance
from carmajax.inference.terms.leverage import Scores
from carmajax.models.cadence import Cadence
from carmajax.models.roots import NARROW, quality

# Below this gain the model with one pole and one zero fewer has the better AIC.
CANCELLED = 4.0
# A random walk's fitted rate times the span of the data exceeds this in under 1% of samples.
_UNIT_ROOT = 22.0
# A mode with this rate times the step leaves e^-20 of itself in the next sample.
_TOO_FAST = 20.0
# However few the rows, a mode with less is not called white noise.
_FORGETFUL = 2.0
# A lone oscillation that gains this much over a plain decay is no accident, whatever was tried.
_CERTAIN = 100.0
# A line in the residuals is named if white noise gives one as high with less than this chance.
_PLAIN = 1e-4


class Poles(NamedTuple):
    """The poles in standard units, and those that the sampling does not suit."""

    values: Complex[Array, " n"]
    slow: Bool[Array, " n"]
    undamped: Bool[Array, " n"]
    fast: Bool[Array, " n"]
    aliased: Bool[Array, " n"]


class Flagging(NamedTuple):
    """How the outliers of a robust fit stand to the other values."""

    share: Scalar  # of the values that are flagged, in the series with the most
    crowded: Bool[Array, ""]
    borderline: Int[Array, ""]  # the innovations of 3 to 4 deviations
    expected: Scalar  # how many of those Gaussian data have
    overlap: Bool[Array, ""]


class Evidence(NamedTuple):
    """What the words of the warnings are made from."""

    lost: Bool[Array, " k"]  # the parameters along which the information is singular
    causes: Bool[Array, " 3"]  # see `Curvature`
    gain_over_cancelled: Scalar
    poles: Poles
    cadence: Cadence
    time: Scalar  # the standard unit
    nobs: Count
    fallback: Count  # see `Covariance`
    degenerate: Bool[Array, ""]  # whether the scores gave a negative variance
    spikes: Int[Array, ""]
    offset: Bool[Array, " d"] | None = None  # the series that are far from a mean taken as zero
    flagging: Flagging | None = None
    line: Array | None = None  # see `lines.strongest`


class Pilot(NamedTuple):
    """The fit from which a weighted one has its weights."""

    z: Float[Array, " k"]
    inverse_hessian: Float[Array, "k k"]
    cumulant: Scalar  # see `Weighting`


class Outcome(NamedTuple):
    """The parameters are those of `Layout.params`."""

    params: Float[Array, " k"]
    cov: Float[Array, "k k"]  # zero for a fixed parameter, NaN for an undetermined one
    loglik: Float[Array, ""]
    status: Int[Array, ""]
    evidence: Evidence
    z: Float[Array, " k"]
    value: Scalar  # of the objective
    inverse_hessian: Float[Array, "k k"]  # in z, of the objective times the number of rows
    flags: Bool[Array, "n d"] | None = None  # the outliers of a robust fit, with padding
    rivals: Float[Array, "r k"] | None = None  # the parameters of other optima, and then NaN
    white: Float[Array, "n d"] | None = None  # the exact standardised innovations, if at hand
    pilot: Pilot | None = None


def parameter_covariance(
    optimum: Optimum,
    scores: Scores,
    cov_type: str,
    rows: Count | None = None,
    members: Array | None = None,
    lags: int | None = None,
    least: Float[Array, "f f"] | None = None,
) -> Covariance:
    """`sandwich.covariance` in the determined directions, mapped to the parameters.

    No variance is less than it would be if the scores' sum had the covariance `least`.
    """
    xp, derivatives, curvature = backend(optimum, scores), optimum.derivatives, optimum.curvature
    directions, saddle = curvature.directions, xp.isinf(curvature.decrement)
    hessian = directions.T @ derivatives.hessian @ directions + xp.diag(1.0 * ~curvature.determined)
    hessian = xp.where(saddle, np.eye(len(hessian)), hessian)
    scores, size = scores.along(directions), curvature.determined.sum()
    if members is None:
        inner = covariance(hessian, scores, cov_type, rows, size, lags)
    else:
        inner = clustered(hessian, scores, members, size)
    mapped = derivatives.jacobian @ directions
    matrix = xp.where(saddle, np.nan, mapped @ inner.matrix @ mapped.T)
    if least is not None:
        influence = mapped @ lapack(xp.linalg.solve, hessian, directions.T)
        floors, variances = ((influence @ least) * influence).sum(axis=1), matrix.diagonal()
        factors = xp.sqrt(xp.maximum(floors / xp.where(variances > 0, variances, np.inf), 1.0))
        matrix *= xp.outer(factors, factors)
    return Covariance(matrix, xp.where(saddle, 0, inner.fallback))


def _poles(problem: ArrayProblem, z: Array) -> Poles:
    poles, cadence = problem.layout.poles(z), problem.cadence
    xp = backend(poles, cadence)
    if not problem.continuous:
        poles = xp.where(poles == 0, -1e3, xp.log(xp.where(poles == 0, 1.0, poles)))
    meant = (poles.real == 0) & (not problem.stationary)  # a unit root, or an undamped cycle
    slow = ~meant & (xp.abs(poles) * cadence.span < _UNIT_ROOT)
    undamped = ~meant & ~slow & (-poles.real * cadence.span < 1)
    decays = -poles.real * cadence.short
    # The series is white noise if no mode leaves a correlation of 2 / √n, which data could show.
    is_white = (decays > xp.maximum(xp.log(problem.nobs / 4) / 2, _FORGETFUL)).all()
    fast = ((decays > _TOO_FAST) | is_white) & problem.continuous
    aliased = (xp.abs(poles.imag) > 0.995 * cadence.rates.nyquist) & problem.continuous
    return Poles(poles, slow, undamped, fast, aliased)


def conclude(
    problem: ArrayProblem,
    optimum: Optimum,
    cov: Covariance,
    gain_over_cancelled: Scalar,
    status: Array | int = 0,
    spikes: Count = 0,
    line: Array | None = None,
) -> Outcome:
    """Hide the errors that mean nothing, and add to `status` whatever else is doubtful."""
    xp, layout, curvature = backend(problem, optimum), problem.layout, optimum.curvature
    free, nobs = np.array(problem.free), problem.nobs
    lost = curvature.undetermined & free
    dynamics = np.arange(len(free)) < layout.coordinates.size
    hidden = lost | (dynamics & (gain_over_cancelled < CANCELLED))
    matrix = xp.where(hidden[:, None] | hidden[None, :], np.nan, (cov.matrix + cov.matrix.T) / 2)
    matrix = xp.where(free[:, None] & free[None, :], matrix, 0.0)
    converged, poles = xp.asarray(curvature.decrement < CONVERGED), _poles(problem, optimum.z)
    degenerate = converged & ~xp.all((matrix.diagonal() >= 0) | hidden)
    narrow = (quality(poles.values) > NARROW).any() & problem.oscillates
    certain = (gain_over_cancelled > _CERTAIN) & (gain_over_cancelled < np.inf)
    status = status | flagged(
        peak=xp.asarray(narrow) & ~(xp.asarray(certain) & (len(poles.values) == 2)),
        line=line is not None and line[1] < np.log(_PLAIN),
        invalid=~xp.isfinite(optimum.value),
        not_converged=~converged,
        search=optimum.cut_short,
        not_identified=hidden.any(),
        order=gain_over_cancelled < 2 * xp.log(nobs),
        non_stationary=(poles.slow | poles.undamped).any(),
        sampling=(poles.fast | poles.aliased).any(),
        errors=degenerate | (cov.fallback > 0),
        outliers=spikes > 0,
    )
    facts = (poles, problem.cadence, layout.units.time, nobs, cov.fallback, degenerate)
    directions = xp.diag(problem.scales(optimum.z))[:, free]
    return Outcome(
        xp.where(free, optimum.derivatives.params, problem.held),
        matrix,
        xp.asarray(optimum.derivatives.loglik + problem.log_jacobian),
        xp.asarray(status),
        Evidence(
            lost, curvature.found_causes, gain_over_cancelled, *facts, xp.asarray(spikes), line=line
        ),
        optimum.z,
        optimum.value,
        directions @ curvature.metric @ directions.T,
        rivals=optimum.rivals,
    )
