"""The arguments of `fit_svarma`, checked."""

import re
from collections.abc import Mapping

from carmajax.core.types import Key, Keywords
from carmajax.core.validation import (
    as_choice,
    as_count,
    as_finite,
    as_flag,
    as_pair,
    as_seed,
    require_x64,
)
from carmajax.data.observations import Observations
from carmajax.data.standard import TooFewObservations, require_informative
from carmajax.inference.sandwich import COV_TYPES
from carmajax.svarma.densities import GAUSSIAN, Densities, as_densities
from carmajax.svarma.estimation.objective import Form
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.labelling import SCHEMES
from carmajax.svarma.likelihood import require_consecutive
from carmajax.svarma.model import SVARMA

# "recursive", or entries of B by name.
Restrictions = str | Mapping[str, float]

# Beyond these, a search takes hours.
_MOST_LAGS, _MOST_COEFFICIENTS = 30, 1500


def as_restrictions(value: object, size: int, name: str) -> dict[tuple[int, int], float]:
    """Entries of B by position, from "recursive" or from a dict by name."""
    if isinstance(value, str) and value == "recursive":
        return {(i, j): 0.0 for i in range(size) for j in range(i + 1, size)}
    if not isinstance(value, Mapping):
        raise TypeError(
            f"{name} must be 'recursive' or a dict such as {{'B[0,1]': 0.0}}, got {value!r}"
        )
    entries = {}
    for key, number in value.items():
        match = re.fullmatch(r"B\[(\d+), ?(\d+)\]", str(key))
        i, j = map(int, match.groups()) if match else (0, 0)
        if i == j or max(i, j) >= size:
            raise ValueError(
                f"{name} may hold only entries of B off its diagonal, such as 'B[0,1]', with "
                f"indices below {size}; got {key!r}"
            )
        entries[i, j] = float(as_finite(number, f"{name}[{key!r}]", ()))
    return entries


def require_rows(problem: Problem) -> None:
    (p, q), size = problem.order, problem.form.size
    needed = problem.first + max((p + q + 2) * size + 5, 2 * problem.count // size)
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
    fixed: Restrictions | None = None,
    cov_type: str | None = None,
    starts: int | None = None,
    key: Key | None = None,
) -> Problem:
    require_x64()
    require_consecutive(data)
    size = data.values.shape[1]
    if order[1] > _MOST_LAGS or (sum(order) + 1) * size**2 > _MOST_COEFFICIENTS:
        raise ValueError(
            f"order {order} with {size} series is over the limit of {_MOST_LAGS} MA lags and "
            f"{_MOST_COEFFICIENTS} coefficients; choose a lower order or fewer series"
        )
    form = Form(*order, as_densities(shocks, size))
    entries = {} if fixed is None else as_restrictions(fixed, size, "fixed")
    if not entries and set(form.densities) == {GAUSSIAN}:
        entries = as_restrictions("recursive", size, "fixed")
    if as_choice(scheme, "scheme", SCHEMES) != "A" and any(entries.values()):
        raise ValueError('fixed values other than zero need the unit diagonal of scheme="A"')
    if cov_type is not None and as_choice(cov_type, "cov_type", COV_TYPES) != "opg" and form.kinked:
        raise ValueError(
            f"cov_type={cov_type!r} needs a Hessian, which a density with a kink such as Laplace's "
            'does not have; use "opg" or the bootstrap'
        )
    count = None if starts is None else as_count(starts, "starts")
    settings = (as_flag(mean, "mean"), entries, scheme, cov_type, count, as_seed(key))
    problem = Problem(data.values, form, form.p, *settings)
    require_rows(problem)
    require_informative(data, problem.count, noise=False)
    return problem


_KEYWORDS = ("order", "shocks", "scheme", "mean", "fixed", "cov_type", "starts")


def structural_problem(model: SVARMA, keywords: Keywords, example: Observations) -> Problem:
    """Validate the keywords of `fit_svarma` for a study of `model`."""
    options = {"scheme": model.scheme, "mean": model.mean is not None, **keywords}
    if options.pop("method", "qml") != "qml" or not set(options) <= set(_KEYWORDS):
        raise ValueError(
            "a study of an SVARMA has one estimator, and takes these keywords of fit_svarma: "
            f"{', '.join(_KEYWORDS)}; got {dict(keywords)}"
        )
    order = as_pair(options.pop("order", model.order), "order")
    return make_problem(example, order, options.pop("shocks", model.shocks), **options)
