"""The arguments of `fit_svarma`, checked."""

import dataclasses

import numpy as np

from carmajax.core.types import Key, Keywords
from carmajax.core.validation import (
    as_choice,
    as_count,
    as_flag,
    as_pair,
    as_seed,
    require_x64,
)
from carmajax.data.observations import Observations, observe
from carmajax.data.standard import TooFewObservations, require_informative
from carmajax.inference.sandwich import COV_TYPES
from carmajax.svarma.densities import GAUSSIAN, Densities, as_densities
from carmajax.svarma.estimation.held import Restrictions, as_restrictions
from carmajax.svarma.estimation.objective import Form
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.labelling import SCHEMES
from carmajax.svarma.likelihood import require_consecutive
from carmajax.svarma.model import SVARMA

# Beyond these, a search takes hours.
_MOST_LAGS, _MOST_COEFFICIENTS = 30, 1500


def regressors_of(data: Observations, trend: bool) -> dict[str, np.ndarray] | None:
    """See `Problem.regressors`. The trend counts rows, as the lags do."""
    columns = {"trend": np.arange(float(len(data.values)))} if trend else {}
    for j, label in enumerate(data.regressor_labels):
        if f"beta[{label}]" in columns:
            raise ValueError(f"two regressors are both named {label!r}; rename one")
        columns[f"beta[{label}]"] = np.asarray(data.regressors)[:, j]
    return columns or None


def _require_distinct(problem: Problem) -> None:
    centre, scale = problem.design_units
    if np.any(scale <= 1e-14 * abs(centre)) or len(scale) > np.linalg.matrix_rank(
        (problem.design - centre) / scale, tol=1e-8
    ):
        raise ValueError(
            "the regressors are collinear with each other, the trend or the mean, in the rows "
            f"after the first {problem.first}; drop one (a constant column is not needed, and "
            "four seasons need three dummies)"
        )


def require_rows(problem: Problem) -> None:
    (p, q), size = problem.order, problem.form.size
    least = (p + q + 2) * size + 4 + problem.form.given
    needed = problem.first + max(least, 2 * problem.count // size)
    if len(problem.values) < needed:
        raise TooFewObservations(
            f"too few observations: y has {len(problem.values)} row(s), and order ({p}, {q}) with "
            f"{size} series needs at least {needed}"
        )


def make_problem(
    data: Observations,
    order: tuple[int, int],
    shocks: Densities,
    *,
    scheme: str = "A",
    mean: bool = True,
    trend: bool = False,
    fixed: Restrictions | None = None,
    cov_type: str | None = None,
    starts: int | None = None,
    key: Key | None = None,
    invertible: bool = True,
) -> Problem:
    require_x64()
    require_consecutive(data)
    size = data.values.shape[1]
    if order[1] > _MOST_LAGS or (sum(order) + 1) * size**2 > _MOST_COEFFICIENTS:
        raise ValueError(
            f"order {order} with {size} series is over the limit of {_MOST_LAGS} MA lags and "
            f"{_MOST_COEFFICIENTS} coefficients; choose a lower order or fewer series"
        )
    regressors = regressors_of(data, as_flag(trend, "trend"))
    form = Form(*order, as_densities(shocks, size), len(regressors or ()) or None)
    if not as_flag(invertible, "invertible"):
        if set(form.densities) == {GAUSSIAN}:
            raise ValueError(
                'invertible=False needs shocks that are not all "gaussian", whose likelihood is '
                "the same on both sides of the unit circle"
            )
        form = dataclasses.replace(form, two_sided=True)
    if cov_type is not None and as_choice(cov_type, "cov_type", COV_TYPES) != "opg" and form.kinked:
        raise ValueError(
            f"cov_type={cov_type!r} needs a Hessian, which a density with a kink such as Laplace's "
            'does not have; use "opg" or the bootstrap'
        )
    count = None if starts is None else as_count(starts, "starts")
    settings = (as_choice(scheme, "scheme", SCHEMES), cov_type, count, as_seed(key))
    problem = Problem(data.values, form, form.p, as_flag(mean, "mean"), {}, *settings)
    problem = problem.replace(regressors=regressors)
    if fixed is not None:
        problem = problem.holding(*as_restrictions(fixed, problem.slope_names, "fixed"))
    if not problem.structural and set(form.densities) == {GAUSSIAN}:
        problem = problem.holding(*as_restrictions("recursive", problem.slope_names, "fixed"))
    if scheme != "A" and any([*problem.fixed.values(), *problem.long_run.values()]):
        raise ValueError('fixed values other than zero need the unit diagonal of scheme="A"')
    require_rows(problem)
    require_informative(data, problem.count, noise=False)
    if regressors:
        _require_distinct(problem)
    return problem


_KEYWORDS = (
    "order",
    "shocks",
    "scheme",
    "mean",
    "trend",
    "regressors",
    "fixed",
    "cov_type",
    "starts",
    "invertible",
)


def structural_problem(model: SVARMA, keywords: Keywords, example: Observations) -> Problem:
    """Validate the keywords of `fit_svarma` for a study of `model`."""
    options: Keywords = {"scheme": model.scheme, "mean": model.mean is not None}
    options = options | {"invertible": model.invertible} | keywords
    if options.pop("method", "qml") != "qml" or not set(options) <= set(_KEYWORDS):
        raise ValueError(
            "a study of an SVARMA has one estimator, and takes these keywords of fit_svarma: "
            f"{', '.join(_KEYWORDS)}; got {dict(keywords)}"
        )
    order = as_pair(options.pop("order", model.order), "order")
    if (regressors := options.pop("regressors", None)) is not None:
        example = observe(example.values, regressors=regressors)
    return make_problem(example, order, options.pop("shocks", model.shocks), **options)
