"""`carmajax fit`."""

from argparse import Namespace

import numpy as np

import carmajax as cj
from carmajax.cli import shared
from carmajax.core.types import Keywords, Record
from carmajax.data.labelled import units
from carmajax.files.reading import open_table, to_arrays
from carmajax.files.table import Table, as_table, request
from carmajax.results.features import is_affordable
from carmajax.results.fit import Fit
from carmajax.results.ranks import RankSelection
from carmajax.results.selection import Selection


def _read(arguments: Namespace) -> tuple[Table, Keywords]:
    """The table, and its keywords with any ends of windows as "end"."""
    path, options = shared.file_options(arguments)
    asked = request(options | {"end": arguments.window_end})
    reading = open_table(path, asked)
    arrays = to_arrays(reading, asked.date_order)
    table, ends = as_table(arrays, reading.notes), arrays.measured.ends
    if ends is None:
        return table, table.data
    if table.t is None:
        raise ValueError("--window-end needs a start in --time")
    table.columns["window end"] = table.columns.pop("end")
    return table, table.data | {"end": ends[arrays.keep]}


def _chosen_bands(table: Table, data: Keywords, labels: list[str] | None) -> Keywords:
    if labels is None:
        return data
    bands = [] if table.band is None else np.unique(table.band).tolist()
    if not set(labels) <= set(bands):
        raise ValueError(f"--only-band must be among the file's bands, which are {bands}")
    rows = np.isin(np.asarray(table.band), labels)
    return {name: None if x is None else x[rows] for name, x in data.items()}


def _inputs(arguments: Namespace, table: Table, unit: str | None) -> cj.Inputs | None:
    """Numeric times are taken to count as those of the data's file do."""
    if not (arguments.inputs or arguments.input):
        if arguments.response is not None or arguments.hold:
            raise ValueError("--response and --hold are for --inputs or --input")
        return None
    members = None if table.group is None else np.unique(table.group)
    paths = arguments.inputs or [shared.file_options(arguments)[0]]
    inputs = shared.read_inputs(paths, arguments.input, members)
    for name in set(inputs) & set(table.columns["value"]):
        raise ValueError(f"{name} is both a value and an input; name them by --value and --input")
    if table.time_unit and unit != table.time_unit:
        if any(x.index.nlevels > 1 or x.index.dtype.kind != "f" for x in inputs.values()):
            raise ValueError(f"with --inputs, leave --time-unit at the file's, {table.time_unit}")
        factor = units.DAYS[str(table.time_unit)] / units.DAYS[str(unit)]
        inputs = {name: x.set_axis(x.index * factor) for name, x in inputs.items()}
    return cj.Inputs(inputs, response=arguments.response, hold=arguments.hold or "step")


def _driver_record(fit: Fit) -> Record | None:
    if (law := fit.driver_fit) is None:
        return None if fit.driver is None else {"law": repr(fit.driver)}
    figures = {x: dict(zip(law.param_names, getattr(law, x))) for x in ("params", "stderr")}
    return {"law": repr(law.driver), **figures, "loglik": law.loglik, "aic": law.aic}


def run(arguments: Namespace) -> None:
    shared.check_outputs(arguments)
    if arguments.key is not None and arguments.posterior is None:
        raise ValueError("--key is only for --posterior")
    table, data = _read(arguments)
    data = _chosen_bands(table, data, arguments.only_band)
    unit = arguments.time_unit or table.time_unit
    for name in [x for x in ("t", "end") if x in data and table.time_unit]:
        days = units.DAYS[str(table.time_unit)]
        data[name] = units.counted(np.asarray(data[name]), days, unit)[0]
    if "end" in data:
        data["window"] = data.pop("t"), data.pop("end")
    if arguments.only_band:
        table.notes.append(f"--only-band keeps {len(data['y'])} of the rows")
    series = len(table.columns["value"]) if table.band is None else len(set(data["band"]))
    options = {
        name: getattr(arguments, name) for name in ("dt", "method", "trend", "jitter", "periods")
    }
    options |= {name: getattr(arguments, name) for name in ("initial", "lags", "random_mean")}
    options |= {name: getattr(arguments, name) for name in ("drivers", "steady_state", "cov_lags")}
    options |= {"mean": False if arguments.no_mean else None, "time_unit": unit, **data}
    options |= {"driver": shared.law(arguments), "factors": arguments.factors}
    options["inputs"] = _inputs(arguments, table, unit)
    selection: Selection | RankSelection | None = None
    series, rank = 1 if arguments.lags else arguments.factors or series, arguments.cointegration
    if rank is not None and (arguments.order or arguments.indices or arguments.max_order):
        raise ValueError("--cointegration takes no order; give short-run dynamics as --components")
    if rank == "auto":
        selection = cj.select_rank(components=arguments.components, **options)
        fit = selection.best
    elif arguments.components or rank is not None:
        fit = cj.fit(components=arguments.components, cointegration=rank, **options)
    elif arguments.order or arguments.indices:
        diagonal = series > 1 and not arguments.indices
        fit = cj.fit(order=arguments.order, indices=arguments.indices, diagonal=diagonal, **options)
    elif arguments.factors is not None:
        raise ValueError("--factors needs their model, as --components or --order")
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
    posterior = None
    if arguments.posterior is not None:
        posterior = fit.posterior(key=arguments.key or 0, draws=arguments.posterior)
    if arguments.save:
        (posterior or fit).save(arguments.save)
    if arguments.plot:
        shared.save_figure((posterior or fit).plot(), arguments.plot)
    if not arguments.json:
        parts = [table, selection, fit.summary(), posterior and posterior.summary()]
        print(*filter(None, parts), sep="\n\n")
        return
    sampled = posterior and {
        "intervals": dict(zip(posterior.param_names, posterior.conf_int())),
        "features": posterior.features().to_dict("index"),
        "priors": {name: repr(x) for name, x in posterior.priors.items()},
        "warnings": posterior.warnings,
    }
    shared.print_json(
        {
            "model": fit.model._title(),
            "method": fit.method,
            **shared.fit_record(fit),
            "features": fit.features().to_dict("index") if is_affordable(fit._fitted) else None,
            "posterior": sampled,
            "driver": _driver_record(fit),
            "time_unit": fit.time_unit,
            "columns": table.columns,
            "notes": table.notes + (selection.warnings if selection else []),
            "orders": selection.table.to_dict("records") if selection and rank is None else None,
            "ranks": selection.table.to_dict("records") if selection and rank else None,
        }
    )
