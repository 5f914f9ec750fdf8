"""Fitting structural VARMA models."""

import dataclasses

from carmajax.core.tasks import run
from carmajax.core.types import ArrayLike, Key, Times
from carmajax.core.validation import as_choice, as_pair
from carmajax.data.observations import observe
from carmajax.inference.criteria import CRITERIA
from carmajax.results.selection import Selection
from carmajax.svarma.densities import Densities
from carmajax.svarma.estimation.estimate import finished
from carmajax.svarma.estimation.held import Restrictions
from carmajax.svarma.estimation.orders import compare_lag_orders
from carmajax.svarma.estimation.preparation import make_problem
from carmajax.svarma.estimation.search import search
from carmajax.svarma.estimation.starts import regression_slopes
from carmajax.svarma.model import SVARMA
from carmajax.svarma.results.fit import SVARMAFit


def fit_svarma(
    y: ArrayLike,
    order: tuple[int, int] | None = None,
    shocks: Densities | None = None,
    *,
    max_order: tuple[int, int] | None = None,
    criterion: str = "bic",
    model: SVARMA | None = None,
    scheme: str = "A",
    mean: bool | None = None,
    fixed: Restrictions | None = None,
    cov_type: str | None = None,
    starts: int | None = None,
    key: Key | None = None,
    t: Times | None = None,
    trend: bool = False,
    regressors: ArrayLike | None = None,
    invertible: bool | None = None,
) -> SVARMAFit:
    """Fit a structural VARMA model with independent shocks by maximum likelihood (Funovits 2019).

    It maximises Σ_t (Σ_i log f_i(e[t, i]) - log |det B diag(sigma)|) over all parameters of a
    stable `SVARMA`, given the first p rows and with earlier shocks zero. B is
    identified if at most one shock is Gaussian.

    Args:
        y: (n, d), complete and evenly spaced. A DataFrame's names and dates are kept.
        order: (p, q); q = 0 is a structural VAR. If it is not given it is chosen.
        shocks: the densities, as in `SVARMA`; by default "t". Their parameters are estimated.
            "gaussian" fits a plain VARMA model, with a lower triangular B.
        max_order: the largest (p, q) to choose from, by default (2, 2); see `fit.selection`.
        criterion: "aic", "aicc" or "bic", for that choice.
        model: an `SVARMA` that gives the order, the densities and a start value.
        scheme: "A", "B" or "C", the rule for the order, signs and scale of the columns of B.
        mean: whether to estimate a mean, which is to say an intercept. By default it is
            estimated, unless `model` is given and has none.
        fixed: "recursive" for a lower triangular B, or values by name: entries of B, of the AR
            and MA matrices and of `SVARMA.long_run`, and slopes, as in {"B[0,1]": 0.0,
            "ar2[0,1]": 0.0, "long_run[0,1]": 0.0}. Those of B and long_run order the shocks.
        cov_type: "sandwich", "hessian" or "opg". By default it is "opg" if a density has a kink,
            "hessian" with under 8 rows for each parameter, and otherwise "sandwich".
        starts: how many starts to try for the dynamics, and how many rotations. By default it
            is 8, and more where the optima are many. With `model`, 1 is one local search from it.
        key: varies the random starts.
        t: (n,), times or dates, if y has none.
        trend: whether to add trend[i] times the row's number, from zero, to equation i.
        regressors: (n, k), such as seasonal dummies. Equation i gains beta[label][i] times each.
            As in a VAR by least squares, their effects then pass through the lags.
        invertible: False allows MA zeros on either side of the unit circle; the likelihood then
            loses Σ log max(|zero|, 1) for each row. By default it is True, or what `model` has. An
            invertible fit warns if a mirror image of its zeros is clearly better.

    >>> ar, ma, B = [[0.6, 0], [0.2, 0.4]], [[0.4, 0], [0, 0.3]], [[1, 0.5], [-0.3, 1]]
    >>> truth = cj.SVARMA(ar, ma, B, sigma=[1, 2], shocks="t", mean=[1, -2])
    >>> fit = cj.fit_svarma(cj.simulate(truth, 400, key=0), order=(1, 1), shocks="t")
    >>> fit.converged, fit.irf(12).shape
    (True, (13, 2, 2))
    """
    as_choice(criterion, "criterion", CRITERIA)
    if sum(x is not None for x in (order, max_order, model)) > 1:
        raise ValueError("give at most one of order, max_order and model")
    data = observe(y, t=t, regressors=regressors)
    if model is not None:
        if not isinstance(model, SVARMA):
            raise TypeError(f"model must be an SVARMA, got {type(model).__name__}")
        if shocks is not None or len(model.B) != data.values.shape[1]:
            raise ValueError("model gives the shocks, and must have one for each column of y")
        order, shocks = model.order, model.shocks
    if order is None:
        lags = as_pair((2, 2) if max_order is None else max_order, "max_order")
    else:
        lags = as_pair(order, "order")
    mean = (model is None or model.mean is not None) if mean is None else mean
    options = {"mean": mean, "fixed": fixed, "cov_type": cov_type, "starts": starts, "key": key}
    invertible = (model is None or model.invertible) if invertible is None else invertible
    if model is not None and invertible is True:  # so that a start across the circle is refused
        model = dataclasses.replace(model, invertible=True)
    options |= {"trend": trend, "invertible": invertible}
    problem = make_problem(data, lags, "t" if shocks is None else shocks, scheme=scheme, **options)  # type: ignore[arg-type]
    if order is None:
        selection = Selection(compare_lag_orders(problem, data), problem.nobs, criterion, SVARMAFit)
        selection.best.selection = selection
        return selection.best
    guesses = [] if model is None else [problem.locate(model, regression_slopes(problem))]
    best = run(search(problem, guesses))
    return SVARMAFit(finished(problem, best, data))
