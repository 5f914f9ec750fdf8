"""Choosing the order of a model, and the rank of cointegration."""

import itertools
import math
from typing import Any, cast

import numpy as np

from carmajax.api.arguments import matched_up, specify
from carmajax.core.types import ArrayLike, Keywords, Labels, Order, Times, Window
from carmajax.core.validation import as_choice, as_count, as_flag, as_level
from carmajax.data.classes import labels_in
from carmajax.data.inputs import UNIT_STEP
from carmajax.data.observations import observe
from carmajax.estimators.refits.orders import compare_orders
from carmajax.estimators.refits.ranks import fits_by_rank, rank_tests
from carmajax.estimators.specification import require_searchable
from carmajax.inference.criteria import CRITERIA
from carmajax.models.carma.forms import as_order
from carmajax.models.mcarma.echelon import as_indices
from carmajax.results.fit import Fit
from carmajax.results.ranks import RankSelection
from carmajax.results.selection import Selection


def carma_orders(max_order: int | tuple[int, ...], columns: int = 1) -> list[Order]:
    p = 0 if np.iterable(max_order) else as_count(max_order, "max_order")
    p, q = (p, p - 1) if p else as_order(max_order)
    require_searchable(p * columns)
    return [(i, j) for i in range(1, p + 1) for j in range(min(i, q + 1))]


def select_order(
    y: ArrayLike,
    max_order: int | tuple[int, ...] | None = None,
    *,
    criterion: str = "aicc",
    diagonal: bool = False,
    dt: float = UNIT_STEP,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    band: ArrayLike | None = None,
    regressors: ArrayLike | None = None,
    time_unit: str | None = None,
    window: Window | None = None,
    group: Labels | None = None,
    **keywords: Any,
) -> Selection[Fit]:
    """Fit every order up to `max_order`, and choose by -2 loglik + a penalty.

    Each order also starts from the optima of those nested in it, so by likelihood it never scores
    below them. Orders with too many parameters for the data are left out. An order that wins
    only by an oscillation that red noise could have given by chance is passed over, with a warning.

    Args:
        y: as for `fit`, like `dt`, `t`, `yerr`, `band`, `regressors`, `time_unit`, `window`,
            `group` and any further keywords.
        max_order: for one series, or with `diagonal`, the largest (p, q), or p alone for every
            q < p; by default 3. For several series, the largest Kronecker index, or one for each
            series; by default 2.
        criterion: "aic", "aicc" or "bic".
        diagonal: for several series, compare `DiagonalCARMA` orders and not Kronecker indices.

    >>> y = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0)
    >>> cj.select_order(y, max_order=2).table["order"].tolist()
    [(1, 0), (2, 0), (2, 1)]
    """
    as_choice(criterion, "criterion", CRITERIA)
    for name in {"order", "indices", "model", "components"} & set(keywords):
        raise TypeError(f"select_order chooses the order itself: give max_order, not {name}")
    if keywords.get("drivers") is not None:
        raise ValueError("select_order takes no drivers; fit each set of indices, and compare .bic")
    if any(keywords.get(x) is not None for x in ("factors", "cointegration")):
        raise ValueError("select_order takes neither factors nor cointegration; see select_rank")
    kinds: Keywords = {
        "window": window,
        "group": group,
        "classes": labels_in(keywords.get("jitter")),
    }
    data = observe(y, dt, t, yerr, regressors, band, time_unit, pooled=True, **kinds)
    columns = 1 if keywords.get("lags") is not None else data.values.shape[1]
    single = not np.iterable(max_order)
    orders: list[Order]
    if columns == 1 or as_flag(diagonal, "diagonal"):
        orders = carma_orders(3 if max_order is None else max_order, columns)
        spec = specify((1, 0), diagonal=diagonal, **keywords)
    else:
        limits = cast(
            Order,
            [as_count(2 if max_order is None else max_order, "max_order")] * columns
            if single
            else max_order,
        )
        require_searchable(sum(as_indices(limits)))
        require_searchable(math.prod(limits), "orders to try", 256)
        orders = sorted(itertools.product(*(range(1, k + 1) for k in as_indices(limits))), key=sum)
        spec = specify(indices=orders[0], **keywords)
    candidates = compare_orders(*matched_up(spec, data, y, keywords.get("inputs")), orders)
    return Selection(candidates, data.nobs, criterion, Fit)


def select_rank(
    y: ArrayLike,
    *,
    level: float = 0.95,
    draws: int = 5000,
    dt: float = UNIT_STEP,
    t: Times | None = None,
    yerr: ArrayLike | None = None,
    band: ArrayLike | None = None,
    regressors: ArrayLike | None = None,
    time_unit: str | None = None,
    window: Window | None = None,
    **keywords: Any,
) -> RankSelection:
    """Fit every rank of cointegration, and choose by Johansen's likelihood ratios.

    The trace statistic of the rank r is 2 (loglik at the rank d - loglik at the rank r). The ranks
    are tested from zero up, and the first that is not rejected is chosen. The critical values come
    from random walks at the data's own times, with the fitted drift if there is a `trend`.

    Args:
        y: (n, d), as for `fit`, like `dt`, `t`, `yerr`, `band`, `regressors`, `time_unit`, `window`
            and any further keywords, such as `trend`, `jitter`, `components` and `key`.
        level: one less the size of each test.
        draws: the number of simulated statistics.

    >>> model = cj.Cointegrated([-0.5, 0.1], [1.0, -2.0], np.eye(2))
    >>> cj.select_rank(cj.simulate(model, 200, key=0)).rank
    1
    """
    for name in ("cointegration", "fixed", "group"):
        if keywords.pop(name, None) is not None:
            raise ValueError(f"select_rank takes no {name}; fit each rank with cointegration=")
    spec = specify(cointegration=0, **keywords)
    if spec.method != "qml":
        raise ValueError(f"select_rank compares Gaussian likelihoods, not method={spec.method!r}")
    level, draws = as_level(level), as_count(draws, "draws", 100)
    kinds: Keywords = {"window": window, "classes": labels_in(keywords.get("jitter"))}
    data = observe(y, dt, t, yerr, regressors, band, time_unit, **kinds)
    fits = fits_by_rank(*matched_up(spec, data, y, keywords.get("inputs")))
    return RankSelection(fits, rank_tests(fits, level, draws), level)
