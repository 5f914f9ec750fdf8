"""The summary of a structural VARMA fit."""

import textwrap

from carmajax.results.summary import facts, parameter_table
from carmajax.results.text import WIDTH, Text, report
from carmajax.svarma.estimation.estimate import FittedSVARMA
from carmajax.svarma.results.diagnostics import examine
from carmajax.svarma.results.tables import variable_names


def structural_summary(fitted: FittedSVARMA, level: float) -> Text:
    model, estimate, data, problem = fitted
    names = ", ".join(f"[{i}] {x}" for i, x in enumerate(variable_names(data)))
    shocks = ", ".join(f"[{i}] {x.name}" for i, x in enumerate(model.shocks))
    head = facts(estimate, problem.nobs, problem.count, [("Scheme", model.scheme)])
    lasting = ", ".join(f"long_run[{i},{j}] = {x:g}" for (i, j), x in problem.long_run.items())
    for line in (f"Series: {names}", f"Shocks: {shocks}", *[f"Fixed: {lasting}"] * bool(lasting)):
        head += textwrap.wrap(line, WIDTH)
    tests = examine(fitted.shocks, None, sum(model.order)).summary().split("\n")
    title = f"SVARMA{model.order} by conditional maximum likelihood"
    return report(title, [head, parameter_table(estimate, level), tests], estimate.warnings)
