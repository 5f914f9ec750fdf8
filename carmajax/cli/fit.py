"""`carmajax fit`."""

from argparse import Namespace

import numpy as np

import carmajax as cj
from carmajax.cli import shared
from carmajax.core.types import Keywords
from carmajax.files.table import Table


def _chosen_bands(table: Table, labels: list[str] | None) -> Keywords:
    if labels is None:
        return table.data
    bands = [] if table.band is None else np.unique(table.band).tolist()
    if not set(labels) <= set(bands):
        raise ValueError(f"--only-band must be among the file's bands, which are {bands}")
    rows = np.isin(np.asarray(table.band), labels)
    return {name: None if x is None else x[rows] for name, x in table.data.items()}


def run(arguments: Namespace) -> None:
    shared.check_outputs(arguments)
    table = shared.read(arguments)
    data = _chosen_bands(table, arguments.only_band)
    if arguments.only_band:
        table.notes.append(f"--only-band keeps {len(data['y'])} of the rows")
    series = len(table.columns["value"]) if table.band is None else len(set(data["band"]))
    options = {
        name: getattr(arguments, name)
        for name in ("dt", "method", "trend", "jitter", "time_unit", "periods")
    }
    options |= {"mean": not arguments.no_mean, **data}
    selection = None
    if arguments.order or arguments.indices:
        diagonal = series > 1 and not arguments.indices
        fit = cj.fit(order=arguments.order, indices=arguments.indices, diagonal=diagonal, **options)
    else:
        # Full MCARMA models of many series have too many orders and parameters to try unasked.
        diagonal = series > 2 or (series > 1 and table.band is not None)
        largest = arguments.max_order
        if largest is None:
            largest = 3 if series == 1 else 2 if series <= 3 else 1
        selection = cj.select_order(
            max_order=largest, criterion=arguments.criterion, diagonal=diagonal, **options
        )
        fit = selection.best
    if arguments.save:
        fit.save(arguments.save)
    if arguments.plot:
        shared.save_figure(fit.plot(), arguments.plot)
    if not arguments.json:
        print(*filter(None, [table, selection, fit.summary()]), sep="\n\n")
        return
    shared.print_json(
        {
            "model": fit.model._title(),
            "method": fit.method,
            **shared.fit_record(fit),
            "time_unit": fit.time_unit,
            "columns": table.columns,
            "notes": table.notes + (selection.warnings if selection else []),
            "orders": None if selection is None else selection.table.to_dict("records"),
        }
    )
