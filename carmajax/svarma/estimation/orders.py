"""Structural VARMA fits of several orders, scored so that they compare."""

import dataclasses
from functools import partial

import numpy as np

from carmajax.core.tasks import run
from carmajax.core.types import Order
from carmajax.data.observations import Observations
from carmajax.estimators.refits.orders import Candidate
from carmajax.estimators.search.solution import Solution
from carmajax.svarma.estimation.estimate import FittedSVARMA, finished
from carmajax.svarma.estimation.objective import innovations
from carmajax.svarma.estimation.problem import Problem
from carmajax.svarma.estimation.search import search


def _narrowed(wide: Problem, best: Solution, data: Observations) -> FittedSVARMA:
    """The fit of a lower order that was found in the program of a higher one."""
    p, q = wide.order
    problem = wide.replace(form=dataclasses.replace(wide.form, p=p, q=q), within=None)
    kept = wide.form.point(np.ones(len(best.z), dtype=bool))
    kept.slopes[:, 1:] = wide.terms[1:]
    best = best._replace(
        z=best.z[kept.z], inverse_hessian=best.inverse_hessian[np.ix_(kept.z, kept.z)]
    )
    return finished(problem, best, data)


def compare_lag_orders(top: Problem, data: Observations) -> dict[Order, Candidate[FittedSVARMA]]:
    """All orders share the rows, so that their likelihoods compare, and one compiled program."""
    if any(name.startswith(("ar", "ma")) for name in top.held or ()):
        raise ValueError("fixed names AR or MA entries, which some orders lack; give order= too")
    optima: dict[tuple[int, int], Solution] = {}
    candidates: dict[Order, Candidate[FittedSVARMA]] = {}
    for p, q in np.ndindex(top.form.p + 1, top.form.q + 1):
        problem = top.replace(within=(p, q), starts=top.starts and max(top.starts, 2))
        nested = [top.form.point(optima[x].z) for x in ((p - 1, q), (p, q - 1)) if x in optima]
        best = optima[p, q] = run(search(problem, nested))
        loglik = float(innovations(best.z, problem.stage())[1]) + problem.log_jacobian
        candidates[p, q] = Candidate(loglik, problem.count, partial(_narrowed, problem, best, data))
    return candidates
