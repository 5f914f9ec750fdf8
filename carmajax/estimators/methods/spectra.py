"""A sample in the frequency domain, and the Whittle objective on it."""

import dataclasses
import weakref
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Inexact

from carmajax.core.arrays import backend
from carmajax.core.devices import placed
from carmajax.core.types import Array
from carmajax.data.sample import Sample
from carmajax.estimators import wide
from carmajax.estimators.layout import Layout
from carmajax.estimators.problem import Problem
from carmajax.estimators.search.multistart import Objective, compressed
from carmajax.inference.scores import Derivatives
from carmajax.likelihood import whittle
from carmajax.likelihood.binning import averaged, smooth_taper
from carmajax.likelihood.whittle import Ordinates
from carmajax.linalg import masked
from carmajax.linalg.small import outer


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Spectra:
    """The cross-periodogram of the d series and the regressors after them, c columns in all."""

    ordinates: Ordinates
    average: Float[Array, " c"]  # what was taken from each column first
    step: Float[Array, ""]
    noise: Float[Array, " d"]
    # For the adjusted function: one if the scale is to match the innovations, and otherwise zero.
    match: Float[Array, ""] | None = None

    def replace(self, **changes: Any) -> "Spectra":
        return dataclasses.replace(self, **changes)


def transform(problem: Problem, taper: Float[np.ndarray, " n"] | None) -> Spectra:
    """The whole grid of a complete, regular sample."""
    sample, columns = problem.sample, problem.sample.values.shape[1]
    xp, values, inside = backend(sample.values), sample.values, sample.seen[:, 0]
    if sample.regressors is not None:
        values = xp.hstack([values, sample.regressors])
    # A mean that is known is zero in standard units.
    centred = problem.free_extras[:columns].any() or problem.template._space().mean is not None
    average = xp.zeros(values.shape[1])
    if centred:
        average = masked.mean(values, inside) if taper is None else taper**2 @ values / len(values)
        values = values - xp.asarray(average)[None]
    if sample.padding:
        grid = whittle.leading_grid(xp.where(inside[:, None], values, 0.0), sample.padding.rows)
    else:
        grid = whittle.whole_grid(values if taper is None else values * taper[:, None])
    if centred:
        # Centring empties the ordinate at zero, which would reward a spurious notch there.
        kept = xp.arange(len(grid.share)) > 0
        grid = Ordinates(grid.omega, grid.share * kept, grid.power * kept[None, None])
    return Spectra(grid, average, xp.asarray(sample.step), sample.noise)


def _parts(z: Array, layout: Layout, spectra: Spectra) -> tuple[Array, Array, Array]:
    """The model's spectrum, the map from the columns to the residual series, and their mean."""
    system, slopes = layout.system(z), layout.split(z).slopes
    noise = spectra.noise + layout.noise(z)
    density = whittle.model_ordinates(system, spectra.step, noise, spectra.ordinates)
    mixing = jnp.concatenate([jnp.eye(len(noise)), -slopes.T], axis=1)
    return density, mixing, (mixing * spectra.average[None]).sum(axis=1) - system.mean


def _power(spectra: Spectra, mixing: Array, offset: Array) -> Inexact[Array, "d d m"]:
    """The periodogram of the residual series, with their mean as a line at frequency zero."""
    power = spectra.ordinates.power
    if len(power) > len(mixing):
        power = jnp.einsum("ac,cem,be->abm", mixing, power, mixing)
    first = np.arange(power.shape[-1]) == 0
    return power + outer(offset, offset)[:, :, None] * first[None, None]


def negative_loglik(z: Array, layout: Layout, spectra: Spectra) -> Float[Array, ""]:
    """Whittle's approximation to minus the log-likelihood of a row."""
    density, mixing, offset = _parts(z, layout, spectra)
    power = _power(spectra, mixing, offset)
    ratio, log_determinant = whittle.whittle_terms(density, spectra.ordinates.share, power)
    if spectra.match is not None:
        # The logarithm of the adjusted function is log V + log ratio, which is free of the scale.
        noise = spectra.noise + layout.noise(z)
        variance = whittle.innovation_variance(layout.system(z), spectra.step, noise)
        total = spectra.ordinates.share.sum()
        log_determinant = total * jnp.log(variance)
        ratio = spectra.match * ratio + (1 - spectra.match) * total * (1 + jnp.log(ratio / total))
    return 0.5 * (ratio + log_determinant + len(offset) * np.log(2 * np.pi))


def loss(z: Float[Array, " k"], data: tuple[Layout, Spectra]) -> Float[Array, ""]:
    layout, spectra = data
    value = compressed(negative_loglik(z, layout, spectra), len(spectra.noise))
    return jnp.where(jnp.isfinite(value), value, jnp.inf) + layout.penalty(z)


def _information(
    spectra: Spectra, density: Array, changes: tuple[Array, Array, Array]
) -> tuple[Float[Array, "f f"], Float[Array, " f"]]:
    """The expected Hessian of a row's objective, and the gradient of the mean of log det f."""
    (moved, mixing, offset), ordinates = changes, spectra.ordinates
    identity = jnp.broadcast_to(jnp.eye(len(density))[:, :, None], density.shape)
    precision, _ = whittle.eliminate(density, identity.astype(density.dtype))
    relative = jnp.einsum("abm,ibcm->iacm", precision, moved)
    level = jnp.einsum("iaam,m->i", relative.real, ordinates.share)
    total = 0.5 * jnp.einsum("iabm,jbam,m->ij", relative, relative, ordinates.share).real
    total += offset @ precision[:, :, 0].real @ offset.T
    if len(ordinates.power) > len(density):
        total += jnp.einsum("bam,iac,cem,jbe->ij", precision, mixing, ordinates.power, mixing).real
    if spectra.match is not None:
        total -= 0.5 * (1 - spectra.match) * jnp.outer(level, level) / ordinates.share.sum()
    return total, level


def derivatives(
    layout: Layout, spectra: Spectra, rows: Array, z: Array, directions: Float[Array, "k f"]
) -> Derivatives:
    """Of the Whittle log-likelihood. `scores` holds only the gradient of the mean of log det f."""

    def outputs(z: Array) -> tuple:
        value, gradient = jax.value_and_grad(negative_loglik)(z, layout, spectra)
        return value, gradient, _parts(z, layout, spectra), layout.params(z)

    point, (_, bend, changes, moved) = jax.vmap(
        lambda direction: jax.jvp(outputs, (z,), (direction,)), in_axes=1, out_axes=(None, 0)
    )(directions)
    value, gradient, (density, _, _), params = point
    information, level = _information(spectra, density, changes)
    hessian = rows * bend @ directions
    return Derivatives(
        -rows * value,
        params,
        moved.T,
        rows * gradient @ directions,
        (hessian + hessian.T) / 2,
        rows * (information + information.T) / 2,
        level[None],
    )


def binned(spectra: Spectra) -> Spectra:
    """A summary of the whole grid that is fit for a global search."""
    return spectra.replace(ordinates=averaged(spectra.ordinates, len(spectra.noise)))


def objective(problem: Problem, spectra: Spectra) -> Objective:
    return wide.objective(problem, loss, placed(spectra))


_coarse: weakref.WeakKeyDictionary[Sample, Spectra] = weakref.WeakKeyDictionary()


def coarse_spectra(problem: Problem) -> Spectra:
    """A tapered and binned periodogram, computed once for each sample."""
    sample = problem.sample
    if sample not in _coarse:
        rows = len(sample.values)
        _coarse[sample] = binned(transform(problem, np.asarray(smooth_taper(rows, rows))))
    return _coarse[sample]


def coarse_objective(problem: Problem) -> Objective:
    """A surrogate for the likelihood of a complete, regular sample, for a global search.

    Neither its cost nor its shapes depend on the length. Its optima lie within about a standard
    error of the likelihood's, also for smooth and for nearly non-stationary series.
    """
    return objective(problem, coarse_spectra(problem))
