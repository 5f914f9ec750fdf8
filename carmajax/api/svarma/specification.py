"""The arguments of `fit_svarma`, checked."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from carmajax.api.specification import as_choice, as_flag, as_seed
from carmajax.data.observations import Observations
from carmajax.data.standard import TooFewObservations, require_informative
from carmajax.estimators.svarma.objective import Form
from carmajax.estimators.svarma.problem import Problem
from carmajax.inference.sandwich import COV_TYPES
from carmajax.linalg.arrays import as_count, as_finite, require_x64
from carmajax.models.densities import GAUSSIAN, as_densities
from carmajax.models.labelling import SCHEMES


def as_lag_order(order: Any, name: str = "order") -> tuple[int, int]:
    if np.shape(order) != (2,):
        raise TypeError(f"{name} must be a pair (p, q), got {order!r}")
    return as_count(order[0], f"p in {name}", 0), as_count(order[1], f"q in {name}", 0)


def require_consecutive(data: Observations) -> None:
    """A structural VARMA model needs every value of every period."""
    if not data.seen.all():
        row, column = np.argwhere(~data.seen)[0]
        raise ValueError(
            f"{data.column_label(column)} is missing in row {data.caller_row(row)}, and an SVARMA "
            "model needs complete rows; trim the data or fill the gap"
        )
    steps = np.diff(data.times)
    trading = data.calendar is not None and data.calendar.business and steps.all()
    if data.step is None and len(steps) and not trading:
        row = 1 + abs(steps - np.median(steps)).argmax()
        raise ValueError(
            f"an SVARMA model needs evenly spaced times, but the step to row "
            f"{data.caller_row(row)} is not the usual one; to take the rows as consecutive, pass "
            "the values without times"
        )


def as_restrictions(value: Any, size: int, name: str) -> dict[tuple[int, int], float]:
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


def pose(
    data: Observations,
    order: tuple[int, int],
    shocks: Any,
    *,
    scheme: str = "A",
    mean: bool = True,
    fixed: Any = None,
    cov_type: str | None = None,
    starts: int | None = None,
    key: Any = None,
) -> Problem:
    require_x64()
    require_consecutive(data)
    size = data.values.shape[1]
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
