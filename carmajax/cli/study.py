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
    features = study.features() if arguments.features else None
    if not arguments.json:
        print(study.summary())
        if features is not None:
            print("", features.to_string(float_format="{:.4g}".format), sep="\n")
        return
    rows = zip(study.param_names, zip(*(getattr(study, name) for name in _COLUMNS)))
    params = {name: dict(zip(_COLUMNS, row)) for name, row in rows}
    facts = {"params": params, "failures": study.failures, "warnings": study.warnings}
    shared.print_json(facts | ({} if features is None else {"features": features.to_dict("index")}))
