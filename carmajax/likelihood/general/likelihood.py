"""The exact log-likelihood by the general filter, and its restricted form.

The restricted one (Patterson and Thompson 1971) integrates out the mean and the slopes. The columns
of their design are filtered beside the data.
"""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Bool, Float

from carmajax.core.types import Array, Scalar
from carmajax.likelihood.general import filter as sequential
from carmajax.likelihood.general import parallel
from carmajax.likelihood.general.builder import Built, build, counted_entries, less_known
from carmajax.likelihood.general.diffuse import STEPWISE, Pinning, pinning
from carmajax.likelihood.general.model import LinearGaussian
from carmajax.likelihood.series import EARLY, Innovations, Series
from carmajax.linalg.scalars import with_gradient
from carmajax.linalg.small import decorrelate, matvec
from carmajax.models.system import System

_LOG_2PI = np.log(2 * np.pi)


class Terms(NamedTuple):
    """For residuals r of covariance K, and a design X whose coefficients have a flat prior."""

    loglik: Float[Array, ""]  # the plain one
    decorrelator: Float[Array, "k k"]  # the unit lower triangular U with U X' K^-1 X U' diagonal
    pivots: Float[Array, " k"]  # that diagonal
    projection: Float[Array, " k"]  # U X' K^-1 r, over the roots of the pivots

    def log_volume(self) -> Float[Array, ""]:
        """Return -½ log det(X' K^-1 X / 2π)."""
        return 0.5 * jnp.sum(_LOG_2PI - jnp.log(self.pivots))

    def restricted(self) -> Float[Array, ""]:
        """Return the restricted log-likelihood, which is the same at any coefficients."""
        return self.loglik + self.log_volume() + 0.5 * jnp.sum(self.projection**2)

    def coefficients(self, normal: Float[Array, " k"]) -> Float[Array, " k"]:
        """Return a draw from the coefficients' posterior, less their present values."""
        return matvec(self.decorrelator.T, (self.projection + normal) * lax.rsqrt(self.pivots))


class _Inputs(NamedTuple):
    model: LinearGaussian
    counted: Bool[Array, "m e"]  # the entries that have an innovation
    pinned_loglik: Scalar  # what the pinned ones add to the log-likelihood
    restriction: Scalar = 0.0
    term_weights: Float[Array, "m e"] | None = None


def _design(series: Series, flat: tuple[bool, ...]) -> Float[Array, "n d k"]:
    """Return the `flat` ones among the columns of the means, and then of the slopes."""
    rows, columns = series.values.shape
    known = jnp.zeros((rows, 0)) if series.regressors is None else series.regressors
    terms = jnp.concatenate([np.ones((rows, 1)), known], axis=1)
    every = terms[:, None, :, None] * np.eye(columns)[None, :, None, :]
    return every.reshape(rows, columns, -1)[:, :, np.array(flat)]


def _pins(system: System, series: Series, built: Built) -> Pinning:
    model, plan = built.model, series.plan
    if system.unit_roots and system.has_own_levels and not system.conditioned and plan.trimmed:
        return pinning(*lax.stop_gradient((model, built.diffuse)))  # they depend on the times alone
    # A loop that stops early has no gradient in reverse mode.
    model = model._replace(length=None)
    if not (plan.early and system.unit_roots == 1 and built.events is None):
        return pinning(model, built.diffuse)
    first = {name: getattr(model, name)[:EARLY] for name in STEPWISE}
    pins, rest = pinning(model._replace(**first), built.diffuse), len(model.seen) - EARLY
    return Pinning._make(
        jnp.concatenate([x, jnp.full((rest, *x.shape[1:]), blank)])
        for x, blank in zip(pins, (False, 0.0, 1.0, False))
    )


def _inputs(system: System, series: Series, flat: tuple[bool, ...] = ()) -> tuple[Built, _Inputs]:
    built = build(system, less_known(system, series))
    model, counted = built.model, counted_entries(built, system, series.plan.initial)
    pinned_loglik: Scalar = jnp.zeros(())
    if count := built.diffuse.shape[1]:
        pins = _pins(system, series, built)
        model = model._replace(pinned=pins.pinned, pinned_gain=pins.gains)
        counted = counted & ~pins.pinned
        if system.unit_roots and not system.conditioned:
            # Each pinned entry bears its share of the directions' scaling.
            pinned_loglik = built.log_scale / count * pins.pinned.sum()
            pinned_loglik -= 0.5 * jnp.log(pins.volumes).sum()
    if any(flat):
        model = model.with_columns(built.gathered(_design(series, flat)))
    weights = None if series.term_weights is None else built.gathered(series.term_weights)
    return built, _Inputs(model, counted, pinned_loglik, term_weights=weights)


def _terms(x: _Inputs, errors: Array, variances: Array) -> Terms:
    variances = jnp.where(x.counted, variances, 1.0)
    white = jnp.where(x.counted[..., None], errors, 0.0) * lax.rsqrt(variances)[..., None]
    deviances = jnp.log(variances) + white[..., 0] ** 2 + x.counted * _LOG_2PI
    weights = 1.0 if x.term_weights is None else x.term_weights
    loglik = x.pinned_loglik - 0.5 * jnp.sum(weights * deviances)
    white = white.reshape(-1, white.shape[2])
    products = white[:, 1:].T @ white
    if not len(products):
        return Terms(loglik, np.zeros((0, 0)), np.zeros(0), np.zeros(0))
    decorrelator, pivots = decorrelate(products[:, 1:])
    projection = matvec(decorrelator, products[:, 0]) * lax.rsqrt(pivots)
    return Terms(loglik, decorrelator, pivots, projection)


def _filter(series: Series) -> ModuleType:
    return parallel if series.plan.parallel else sequential


@cache
def _with_adjoint(
    kind: ModuleType, integrated: bool
) -> Callable[[_Inputs], tuple[Array, tuple[Array, Array]]]:
    """Return the function from the inputs to the value of `evaluate`, the errors and variances."""

    def criterion(x: _Inputs, outputs: tuple[Array, Array]) -> Array:
        parts = _terms(x, *outputs)
        if not len(parts.pivots):
            return parts.loglik
        if integrated:
            return parts.restricted()
        return parts.loglik + x.restriction * parts.log_volume()

    def value(x: _Inputs) -> tuple[Array, tuple[Array, Array]]:
        tape = kind.run_filter(x.model)[1]
        outputs = (tape.errors, tape.variances)
        return criterion(x, outputs), outputs

    def value_and_gradient(x: _Inputs, moving: _Inputs) -> tuple[tuple, _Inputs]:
        last, tape = kind.run_filter(x.model)
        outputs = (tape.errors, tape.variances)
        result, (d_errors, d_variances) = jax.value_and_grad(criterion, 1)(x, outputs)
        wanted = [name for name, moves in moving.model._asdict().items() if moves]
        gradient = x.model._replace(
            **kind.pull_back(x.model, last, tape, d_errors, d_variances, wanted)
        )
        return (result, outputs), _Inputs(gradient, x.counted, jnp.ones(()), 0.0, x.term_weights)

    return with_gradient(value, value_and_gradient)


def _placed(
    built: Built, x: _Inputs, series: Series, errors: Array, variances: Array
) -> Innovations:
    by_step, shape = Innovations.of(errors[..., 0], variances, x.counted), series.seen.shape
    uncounted = jnp.sum(x.model.seen & ~x.counted)
    has_start = built.diffuse.size or series.plan.initial != "stationary"
    return Innovations(
        built.placed(by_step.errors, shape, 0.0),
        built.placed(by_step.variances, shape, 1.0),
        by_step.deviance - uncounted * _LOG_2PI - 2 * x.pinned_loglik,
        built.placed(x.counted, shape, False) if has_start else None,
    )


def evaluate(
    system: System,
    series: Series,
    flat: tuple[bool, ...] = (),
    restriction: Scalar = 0.0,
    integrated: bool = False,
) -> tuple[Float[Array, ""], Innovations]:
    """Return what `gaussian.evaluate` does, plus `restriction` times the `Terms.log_volume`.

    `flat` says which of the means and slopes make up the design. With a restriction of one, the
    maximum over their values is `Terms.restricted`; with `integrated` that is returned itself.
    """
    built, x = _inputs(system, series, flat)
    value, outputs = _with_adjoint(_filter(series), integrated)(x._replace(restriction=restriction))
    return jnp.where(jnp.isfinite(value), value, -jnp.inf), _placed(built, x, series, *outputs)


def terms(system: System, series: Series, flat: tuple[bool, ...]) -> Terms:
    """Return the `Terms` themselves, where no gradient is needed."""
    x = _inputs(system, series, flat)[1]
    tape = _filter(series).run_filter(x.model)[1]
    return _terms(x, tape.errors, tape.variances)


def innovations(system: System, series: Series) -> Innovations:
    """Return the errors in predicting each entry from all before it."""
    built, x = _inputs(system, series)
    tape = _filter(series).run_filter(x.model)[1]
    return _placed(built, x, series, tape.errors, tape.variances)
