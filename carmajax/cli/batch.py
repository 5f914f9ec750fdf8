"""`carmajax batch`."""

from argparse import Namespace

from carmajax.api.catalogue import fit_catalogue
from carmajax.batch.engine import Execution
from carmajax.cli.shared import law
from carmajax.files.table import request

_MODEL = (
    "order",
    "components",
    "method",
    "trend",
    "jitter",
    "periods",
    "initial",
    "lags",
    "diagonal",
    "factors",
    "cointegration",
)


def run(arguments: Namespace) -> None:
    options = vars(arguments)
    keywords = {name: options[name] for name in _MODEL} | {
        "mean": False if arguments.no_mean else None,
        "driver": law(arguments),
    }
    if arguments.cointegration == "auto":
        raise ValueError("batch needs the rank as a number; --cointegration auto is for fit")
    chooses = not (arguments.order or arguments.components) and arguments.cointegration is None
    if arguments.criterion and not chooses:
        raise ValueError(
            "--criterion is for choosing the order; leave out --order and --components"
        )
    fits = fit_catalogue(
        arguments.files,
        request(options | {"group": arguments.by}),
        Execution(
            workers=arguments.workers, chunk_size=arguments.chunk_size, progress=arguments.progress
        ),
        keywords,
        out=arguments.out,
        features=arguments.features,
        max_order=(2 if arguments.max_order is None else arguments.max_order) if chooses else None,
        criterion=(arguments.criterion or "bic") if chooses else None,
        dt=arguments.dt,
        time_unit=arguments.time_unit,
    )
    print("; ".join(f"{role}: {', '.join(names)}" for role, names in fits.columns.items()))
    for note in fits.notes:
        print("Note:", note)
    unit = f", with times in {fits.time_unit}s" if fits.time_unit else ""
    print(f"{repr(fits)[1:-1]}{unit}; written to {arguments.out}")
