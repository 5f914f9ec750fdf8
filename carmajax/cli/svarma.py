"""`carmajax svarma`."""

import dataclasses
from argparse import Namespace

import numpy as np

import carmajax as cj
from carmajax.cli import shared
from carmajax.core.types import Keywords
from carmajax.core.validation import as_count
from carmajax.files.table import Table
from carmajax.results.text import table
from carmajax.svarma.estimation.held import by_name
from carmajax.svarma.results.fit import SVARMAFit
from carmajax.svarma.results.tables import shock_names, variable_names


def _by_variable(fit: SVARMAFit, title: str, values: np.ndarray) -> str:
    rows = [
        [str(name), *(f"{x:.4g}" for x in row)]
        for name, row in zip(variable_names(fit._data), values)
    ]
    return "\n".join([title, *table(["", *shock_names(fit._data)], rows)])


def _read(arguments: Namespace) -> Table:
    """Where several columns could be the series, they all are."""
    try:
        return shared.read(arguments)
    except ValueError as error:
        if not (columns := getattr(error, "columns", None)):
            raise
    return shared.read(Namespace(**vars(arguments) | {"value": columns}))


def _with_regressors(arguments: Namespace) -> tuple[Table, Keywords]:
    """The table, and the data of `fit_svarma`."""
    source = _read(arguments)
    if not arguments.regressors:
        return source, {"y": source.y, "t": source.t}

    def with_values(columns: list[str]) -> Table:
        return shared.read(Namespace(**vars(arguments) | {"value": columns}))

    regressors = with_values(arguments.regressors).columns["value"]
    series = [x for x in source.columns["value"] if x not in regressors]
    if not series or (arguments.value and len(series) < len(source.columns["value"])):
        raise ValueError("--value must name the series, and --regressors other columns")
    source = with_values(series + regressors)
    columns = source.columns | {"value": series, "regressors": regressors}
    data = {"y": source.y[series], "t": source.t, "regressors": source.y[regressors]}
    return dataclasses.replace(source, columns=columns), data


def run(arguments: Namespace) -> None:
    shared.check_outputs(arguments)
    horizon, shocks = as_count(arguments.horizon, "--horizon", 0), arguments.shocks
    if arguments.bootstrap is not None:
        as_count(arguments.bootstrap, "--bootstrap", 2)
    source, data = _with_regressors(arguments)
    if source.band is not None or source.data.get("yerr") is not None:
        raise ValueError(
            "an SVARMA model takes one column for each series and no error bars; name the series "
            "with --value, and give --error none or --band none"
        )
    options = ("order", "max_order", "criterion", "scheme", "trend")
    size = len(source.columns["value"])
    fixed = by_name("recursive", size, "--fixed") if arguments.recursive else {}
    for name, value in arguments.fixed or ():
        if fixed.setdefault(name, value) != value:
            raise ValueError(f"{name} is given two values by --fixed or --recursive")
    fit = cj.fit_svarma(
        **data,
        shocks=shocks[0] if len(shocks) == 1 else shocks,
        mean=not arguments.no_mean,
        fixed=fixed,
        invertible=not arguments.non_invertible,
        **{name: getattr(arguments, name) for name in options},
    )
    if arguments.save:
        fit.save(arguments.save)
    bands = fit.bootstrap(arguments.bootstrap, key=arguments.key) if arguments.bootstrap else None
    if arguments.plot:
        shared.save_figure((bands or fit).plot(horizon=horizon), arguments.plot)
    if not arguments.json:
        impact = _by_variable(fit, "Responses on impact", fit.irf(0)[0])
        shares = _by_variable(fit, f"Variance shares at horizon {horizon}", fit.fevd(horizon)[-1])
        parts = [source, fit.selection, fit.summary(), impact, shares, bands and bands.summary()]
        print(*filter(None, parts), sep="\n\n")
        return
    resampled = bands and {
        "stderr": dict(zip(bands.param_names, bands.stderr)),
        "irf_bands": bands.irf_bands(horizon),
        "warnings": bands.warnings,
    }
    shared.print_json(
        {
            "order": fit.model.order,
            "shocks": [x.name for x in fit.model.shocks],
            **shared.fit_record(fit),
            "B": np.asarray(fit.model.B),
            "sigma": np.asarray(fit.model.sigma),
            "long_run": np.asarray(fit.model.long_run),
            "irf": fit.irf(horizon),
            "fevd": fit.fevd(horizon),
            "diagnostics": fit.diagnostics().to_frame().reset_index().to_dict("records"),
            "bootstrap": resampled,
            "columns": source.columns,
            "notes": source.notes,
            "orders": fit.selection and fit.selection.table.to_dict("records"),
        }
    )
