"""Tests of restrictions on a structural VARMA fit."""

import jax.numpy as jnp
import numpy as np

from carmajax.core.tasks import run
from carmajax.core.types import Array
from carmajax.inference.wald import delta_method, wald_test
from carmajax.inference.whiteness import Verdict, chi_square
from carmajax.svarma.densities import GAUSSIAN
from carmajax.svarma.estimation.estimate import FittedSVARMA
from carmajax.svarma.estimation.held import Restrictions, as_restrictions, by_name, entries_of
from carmajax.svarma.estimation.objective import innovations
from carmajax.svarma.estimation.search import search
from carmajax.svarma.estimation.starts import long_run_turn

# A restricted fit may pass the free one by this much log-likelihood, for want of precision.
_SLACK = 0.05


def wald(fitted: FittedSVARMA, restrictions: Restrictions) -> Verdict:
    """See `SVARMAFit.wald_test`."""
    model, estimate, _, problem = fitted
    values = by_name(restrictions, len(model.B), "restrictions")
    lasting = {k: values.pop(k) for k in list(values) if k.startswith("long_run")}
    entries = entries_of(
        "long_run", as_restrictions(lasting, problem.slope_names, "restrictions")[1]
    )
    for name in lasting.keys() & (problem.held or {}).keys():
        raise ValueError(f"{name!r} was fixed in this fit, so it has no uncertainty")
    chosen = np.array([estimate.free_index(name) for name in values], dtype=int)
    targets = np.array([*values.values(), *entries.values()])
    if not entries:
        return wald_test(estimate.params[chosen] - targets, estimate.cov[np.ix_(chosen, chosen)])

    def tested(params: Array) -> Array:
        effects = model.with_params(params[: len(model.param_names)]).long_run
        return jnp.concatenate([params[chosen], effects[tuple(np.array(list(entries)).T)]])

    estimated, cov = delta_method(tested, estimate.params, estimate.cov, estimate.free)
    return wald_test(estimated - targets, cov)


def likelihood_ratio(fitted: FittedSVARMA, restrictions: Restrictions) -> Verdict:
    """See `SVARMAFit.lr_test`."""
    problem = fitted.problem
    entries, others = as_restrictions(restrictions, problem.slope_names, "restrictions")
    if not (entries or others) or (entries | others).keys() & {
        *problem.fixed,
        *(problem.held or ()),
    }:
        raise ValueError("restrictions must be given, and only on entries that are not fixed")
    held = problem.holding(entries, others).replace(starts=1)
    if held.structural > problem.structural:
        normal = problem.form.densities.count(GAUSSIAN)
        if problem.structural < normal * (normal - 1) // 2:
            raise ValueError("restrictions cannot be tested with more than one Gaussian shock")
        values = [*entries.values(), *entries_of("long_run", others).values()]
        if problem.scheme != "A" and (problem.scheme == "C" or any(values)):
            raise ValueError('restrictions refer to B with a unit diagonal; fit with scheme="A"')
    guesses = [held.locate(fitted.model, fitted.estimate.slopes)]
    impact = fitted.model._impact() / problem.scale[:, None]
    root, zero = np.linalg.cholesky(impact @ impact.T), np.zeros(len(impact))
    plain = guesses[0]._replace(mixing=root, log_scale=zero)
    if entries and all(i < j for i, j in entries):
        guesses.append(held.restricted(plain))
    if len(held.long_run) > len(problem.long_run) and all(i < j for i, j in held.long_run):
        guesses.append(held.restricted(plain._replace(mixing=root @ long_run_turn(held, plain))))
    best = run(search(held, guesses))
    loss = fitted.estimate.loglik - float(innovations(best.z, held.stage())[1]) - held.log_jacobian
    if loss < -_SLACK:
        raise ValueError(
            f"the restricted fit scores {-loss:.3g} higher, so this fit is not the maximum; "
            "fit again with more starts"
        )
    return chi_square(2 * max(loss, 0.0), len(entries) + len(others))
