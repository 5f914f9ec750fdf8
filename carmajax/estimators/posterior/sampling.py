"""From a fit to the chains of its posterior."""

import contextlib
import dataclasses
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
from jaxtyping import Bool, Float

from carmajax.core.arrays import to_host
from carmajax.core.tasks import Call, run
from carmajax.core.types import Key
from carmajax.core.validation import as_count, as_key
from carmajax.estimators.fitted_model import FittedModel
from carmajax.estimators.lags.profile import stored_profiles
from carmajax.estimators.posterior import chains, checks
from carmajax.estimators.posterior.choice import Choice, choose, variables
from carmajax.estimators.posterior.lags import proposals_of
from carmajax.estimators.profiles.intervals import likelihood_problem, starts_of
from carmajax.estimators.profiles.region import Region
from carmajax.inference.priors import Prior, Uniform, quantiles
from carmajax.models.features import features_of, values_of

_warm: set[tuple] = set()


@dataclasses.dataclass(frozen=True, eq=False)
class Sampled:
    """The fields are a stored format."""

    params: Float[np.ndarray, "chains draws k"]
    feature_names: list[str]
    features: Float[np.ndarray, "chains draws f"]  # NaN where a draw lacks one
    density: Float[np.ndarray, "chains draws"]
    diverging: Bool[np.ndarray, "chains draws"]
    priors: dict[str, Prior]
    warnings: list[str]


def _target(region: Region, choice: Choice, z: np.ndarray) -> chains.Target | None:
    """Centred on z, and whitened by the information there and the prior's own."""
    problem, (priors, chart) = region.problem, choice
    if (values := variables(problem, z, list(priors))) is None:
        return None
    scores = np.array([prior._score(x) for prior, x in zip(priors.values(), values, strict=True)])
    arrays, moves = to_host(problem.arrays), 1e-6 * np.eye(len(scores))
    slopes = (
        np.array([chart.z(arrays, scores + x) - chart.z(arrays, scores - x) for x in moves]) / 2e-6
    )
    steps, information, *_ = run(region.scores(np.asarray(chart.z(arrays, scores))))
    along = np.linalg.pinv(steps) @ slopes.T
    precision = along.T @ information @ along + np.eye(len(scores))
    if not np.isfinite(precision).all():
        return None
    root, shear = np.linalg.inv(np.linalg.cholesky(precision)).T, np.array([0.0, 1.0])
    if chart.has_ridge:
        before, after = (
            np.log(quantiles(chart.codes, scores + x)[1]) for x in (-moves[1], moves[1])
        )
        shear = np.array([root[0] @ root[1] / (root[1] @ root[1]), (after - before) / 2e-6])
    return chains.Target(problem.arrays, chart, scores, root, shear)


def sample(
    fitted: FittedModel, key: Key, draws: int, count: int, given: Mapping[str, Prior] | None
) -> Sampled:
    """`count` chains, which start from the fit and its rivals in turn."""
    count = as_count(count, "chains", 2)
    length = -(-as_count(draws, "draws", 10 * count) // count)
    if not isinstance(given, Mapping | None):
        raise TypeError(f"priors must be a dict from names to carmajax.priors, got {given!r}")
    if fitted.whole_system.has_extras:
        raise ValueError(
            'posterior takes no fit with inputs, jitter="full" or by labels, or a drift of '
            'cointegration; conf_int(kind="likelihood") has intervals'
        )
    if fitted.spec.driver is not None:
        raise ValueError(
            "posterior takes no fit with a driver, for its likelihood and its predictions are "
            "Gaussian; fit without driver=, or use forecast(estimation_error=True)"
        )
    if "cumulant" in fitted.estimate.details:
        raise ValueError(
            'posterior takes no fit by method="weighted", whose objective is no likelihood; '
            'conf_int(kind="likelihood") and features() allow for its weights'
        )
    chains.require_blackjax()
    region, points = Region(likelihood_problem(fitted)), list[np.ndarray]()
    for params in starts_of(fitted):
        with contextlib.suppress(ValueError) if points else contextlib.nullcontext():
            points.append(np.asarray(region.problem.layout.canonical(region.at(params))))
    choice = choose(region.problem, points[0], given or {})
    targets = [x for z in points[:count] if (x := _target(region, choice, z)) is not None]
    if not targets:
        raise ValueError("the priors give no valid model near the fit; widen them")
    priors, problem = dict(choice.priors), region.problem
    if profiles := stored_profiles(fitted.estimate):
        unit = 1.0 if problem.relaxed else float(problem.layout.units.time)
        targets = [x._replace(lags=proposals_of(profiles, unit)) for x in targets]
        priors |= {fitted.estimate.names[j]: Uniform(*fitted.spec.lags) for j in profiles}  # type: ignore[misc]
    keys = jax.random.split(as_key(key), count)

    def one(number: int) -> chains.Draws:
        return chains.chain(targets[number % len(targets)], keys[number], length)

    # Threads that met an uncompiled program would each compile it.
    with ThreadPoolExecutor(
        count if (form := Call(one, (targets[0],)).signature()[1:]) in _warm else 1
    ) as pool:
        drawn = jax.tree.map(lambda *x: np.stack(x), *pool.map(one, range(count)))
    _warm.add(form)
    listed = features_of(to_host(fitted.system))
    names, features = [x.name for x in listed], values_of(listed, drawn.amplitudes, drawn.rates)
    named = np.array([x is not None for x in region.problem.names])
    warnings = checks.of_priors(choice.priors, drawn.scores) + checks.of_modes(
        choice.chart, drawn.rates
    )
    if len(targets) < len(points[:count]):
        warnings.append(
            "the fit has a rival with another number of oscillations, which the priors leave out"
        )
    facts = (drawn.density, drawn.diverging, priors, warnings)
    return Sampled(drawn.params[..., named], names, features, *facts)
