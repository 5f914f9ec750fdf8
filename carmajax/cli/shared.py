"""Input and output that several commands have in common."""

import csv
import json
import math
import sys
from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

import carmajax as cj
from carmajax.core.types import Figure, FilePath, Keywords, PandasSeries, Record
from carmajax.core.writing import replacing
from carmajax.files.reading import open_table
from carmajax.files.regressors import read_regressors
from carmajax.files.table import EXAMPLES, Table, request
from carmajax.files.values import as_text
from carmajax.models.base import Model
from carmajax.results.fit import Fit
from carmajax.simulation.driver import Driver
from carmajax.svarma.results.fit import SVARMAFit

_READING = (
    *("time", "value", "error", "band", "group", "flags", "missing", "separator", "decimal"),
    *("date_order", "encoding", "sheet", "table", "member"),
)


def file_options(arguments: Namespace) -> tuple[Path, Keywords]:
    """The arguments of `read_table`."""
    options: Keywords = {name: getattr(arguments, name) for name in _READING} | {"where": {}}
    for column, label in arguments.where or ():
        options["where"].setdefault(column, []).append(label)
    if arguments.example == "macro":
        options["value"] = options["value"] or [2, 3, 4]
    return Path(arguments.file or EXAMPLES / f"{arguments.example}.csv"), options


def read(arguments: Namespace) -> Table:
    path, options = file_options(arguments)
    return cj.read_table(path, **options)


def read_inputs(
    paths: Sequence[FilePath], titles: list[str] | None, members: np.ndarray | None
) -> dict[str, PandasSeries]:
    """Return these columns, or else each file's values, from whichever of the files has them."""
    import pandas as pd

    inputs: dict[str, PandasSeries] = {}
    for path in map(Path, paths):
        wanted = titles or list(cj.read_table(path, error="none", band="none").columns["value"])
        if titles and len(paths) > 1:
            columns = open_table(path, request({"value": None})).columns
            wanted = [x.name for x in columns if x.name in titles]
        labels = None if members is None else pd.Index(members)
        for name, x in read_regressors(path, wanted, [], labels).items():
            if name in inputs:
                raise ValueError(f"two tables of inputs have a column {name}; rename one")
            inputs[name] = x
    if absent := [x for x in titles or () if x not in inputs]:
        raise ValueError(f"no table of inputs has the column {absent[0]}")
    return inputs


def check_outputs(arguments: Namespace) -> None:
    """Refuse before any work what could not be written, or would overwrite an input."""
    taken = [
        Path(x).resolve()
        for name in ("file", "fit", "checkpoint")
        if (x := getattr(arguments, name, None))
    ]
    taken += [Path(x).resolve() for x in getattr(arguments, "inputs", None) or ()]
    for option in ("plot", "save"):
        if (name := getattr(arguments, option, None)) is None:
            continue
        path = Path(name).resolve()
        if not path.parent.is_dir() or path.is_dir():
            raise ValueError(f"--{option} {name} must be a file in a folder that exists")
        if path in taken:
            raise ValueError(f"--{option} {name} would overwrite another file of this command")
        if option == "plot" and path.suffix.lower() not in (".png", ".pdf", ".svg"):
            raise ValueError(f"--plot {name} must end in .png, .pdf or .svg")
        taken.append(path)


def _beyond_the_model(fit: Fit | SVARMAFit) -> list[str]:
    estimate, data = fit._estimate, fit._data
    parts = {
        "trend or regressors": np.size(estimate.slopes),
        "jitter": any(name.startswith("jitter") for name in estimate.names),
        "inputs": bool(data.courses),
        "error bars": data.errors.any(),
        "irregular times": data.step is None,
        "windows": data.windows is not None,
        "members": data.members is not None,
        "driver (give --driver)": getattr(fit, "driver", None) is not None,
    }
    return [name for name, present in parts.items() if present]


def law(arguments: Namespace) -> Driver | str | None:
    """What --driver names: a driver, or a family."""
    if isinstance(arguments.driver, str | None):
        return arguments.driver
    return getattr(cj.levy, arguments.driver[0])(*arguments.driver[1])


def process(arguments: Namespace) -> Keywords:
    """The model, step and driver of a simulation, as keywords."""
    step = 1.0
    model: Model
    if arguments.fit is None:
        model = cj.CARMA(arguments.ar, arguments.ma or [1.0], arguments.mean)
    elif arguments.ma is not None or arguments.mean is not None:
        raise ValueError("--ma and --mean go with --ar, not with --fit")
    else:
        fit = cj.load(arguments.fit)
        if isinstance(fit, cj.Posterior):
            raise ValueError(f"--fit needs a saved fit, and {arguments.fit} is a posterior")
        model = fit.model
        step = 1.0 if isinstance(fit, cj.SVARMAFit) else fit._data.step or 1.0
        if unused := _beyond_the_model(fit):
            note = f"only the fit's model is simulated, without its {', '.join(unused)}"
            print("carmajax: note:", note, file=sys.stderr)
    driver = law(arguments)
    return {"model": model, "dt": step if arguments.dt is None else arguments.dt, "driver": driver}


def _jsonable(value: object) -> object:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _jsonable(x) for key, x in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(x) for x in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(content: Record) -> None:
    """Strict JSON: a number that is not finite becomes null."""
    print(json.dumps(_jsonable(content), indent=2, allow_nan=False))


def fit_record(fit: Fit | SVARMAFit) -> Record:
    """What --json prints of any fit."""
    facts = ("loglik", "aic", "aicc", "bic", "nobs", "converged", "cov_type", "warnings")
    return {
        "params": dict(zip(fit.param_names, fit.params)),
        "stderr": dict(zip(fit.param_names, fit.stderr)),
        **{name: getattr(fit, name) for name in facts},
    }


def print_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(map(as_text, header))
    writer.writerows(rows)


def save_figure(figure: Figure, path: str) -> None:
    with replacing(Path(path).resolve()) as file:
        figure.savefig(file, format=Path(path).suffix[1:], dpi=110)
