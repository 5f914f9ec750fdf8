"""`carmajax study`."""

from argparse import Namespace

import carmajax as cj
from carmajax.cli import shared

_COLUMNS = ("truth", "mean", "bias", "std", "mean_stderr", "bound", "coverage")


def run(arguments: Namespace) -> None:
    shared.check_outputs(arguments)
    options = ("n", "replications", "key", "method", "checkpoint")
    study = cj.monte_carlo(
        **shared.process(arguments), **{x: getattr(arguments, x) for x in options}
    )
    if arguments.plot:
        shared.save_figure(study.plot(), arguments.plot)
    if not arguments.json:
        print(study.summary())
        return
    rows = zip(study.param_names, zip(*(getattr(study, name) for name in _COLUMNS)))
    params = {name: dict(zip(_COLUMNS, row)) for name, row in rows}
    shared.print_json({"params": params, "failures": study.failures, "warnings": study.warnings})
