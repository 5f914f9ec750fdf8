"""`carmajax forecast`."""

import sys
import warnings
from argparse import Namespace
from pathlib import Path

import numpy as np

import carmajax as cj
from carmajax.cli import shared
from carmajax.core.types import Keywords
from carmajax.data.observations import Observations
from carmajax.files.regressors import read_regressors
from carmajax.files.values import as_text

_OPTIONS = {"estimation_error=True": "--estimation-error", 'driver="nig"': "--driver nig"}


def _numbers(texts: list[str]) -> np.ndarray:
    try:
        return np.array(texts, dtype=float)
    except ValueError as error:
        raise ValueError(f"the fit has no dates, so --at takes numbers; {error}") from error


def _chosen(arguments: Namespace, data: Observations) -> Keywords:
    """The component and the member, whose label may be a number."""
    if arguments.component is not None and not arguments.at:
        raise ValueError("--component needs --at")
    if arguments.group is not None and data.members is None:
        raise ValueError("--group is for a fit of a panel")
    known = {str(x): x for x in (data.members.labels if data.members else ())}
    chosen = {
        "component": arguments.component,
        "group": known.get(arguments.group, arguments.group),
    }
    return {name: x for name, x in chosen.items() if x is not None}


def _regressors(path: str | None, data: Observations) -> Keywords:
    titles = [x.name for x in data.variables]
    if (path is None) == bool(titles):
        raise ValueError(
            f"the fit has the regressors {', '.join(titles)}; give a table of their new values "
            "with --regressors"
            if titles
            else "--regressors is for a fit that has regressors"
        )
    if path is None:
        return {}
    categories = [x.name for x in data.variables if x.levels]
    members = data.members and data.members.labels
    return {"regressors": read_regressors(Path(path), titles, categories, members)}


def _inputs(paths: list[str], data: Observations) -> Keywords:
    if not data.courses:
        raise ValueError("--inputs is for a fit that has inputs")
    titles, members = [x.name for x in data.courses], data.members and data.members.labels
    return shared.read_inputs(paths, titles, members)


def run(arguments: Namespace) -> None:
    shared.check_outputs(arguments)
    fit = cj.load(arguments.file)
    if arguments.at and not hasattr(fit, "predict"):
        raise ValueError("--at needs a continuous-time fit; use --steps")
    keywords = _chosen(arguments, fit._data)
    keywords |= _regressors(arguments.regressors, fit._data)
    if arguments.inputs:
        keywords["inputs"] = _inputs(arguments.inputs, fit._data)
    if arguments.estimation_error:
        if isinstance(fit, cj.Posterior):
            raise ValueError("a posterior includes the estimation error; drop --estimation-error")
        keywords["estimation_error"] = True
    if arguments.driver is not None:
        if not isinstance(fit, cj.Fit):
            raise ValueError("--driver is for a fit, not for a posterior or an SVARMA")
        keywords["driver"] = shared.law(arguments)
    if not arguments.at:
        usual = len(keywords["regressors"]) if "regressors" in keywords else 10
        forecast = fit.forecast(usual if arguments.steps is None else arguments.steps, **keywords)
    else:
        forecast = fit.predict(
            arguments.at if fit._data.calendar else _numbers(arguments.at), **keywords
        )
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # they become notes
        frame, members = forecast.to_frame(arguments.level), {}
        figure = forecast.plot(level=arguments.level) if arguments.plot else None
    for note in forecast.warnings:
        for old, new in _OPTIONS.items():
            note = note.replace(old, new)
        print("carmajax: note:", note, file=sys.stderr)
    if frame.index.nlevels > 1:
        members = {"member": frame.index.get_level_values(0).tolist()}
        frame = frame.droplevel(0)
    times = (
        frame.index.tolist()
        if frame.index.dtype.kind in "fiu"
        else frame.index.astype(str).tolist()
    )
    if figure is not None:
        shared.save_figure(figure, arguments.plot)
    if arguments.json:
        columns = frame.to_numpy().reshape(len(frame), -1, 4)
        columns = columns[:, 0] if columns.shape[1] == 1 else columns
        fields = dict(zip(("mean", "std", "lower", "upper"), np.moveaxis(columns, -1, 0)))
        names = fit._data.names and list(map(str, fit._data.names))
        facts = {"time": times, "series": names, "level": arguments.level}
        shared.print_json(members | facts | fields)
    else:
        header = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in frame.columns]
        labels = [
            [as_text(x) if isinstance(x, str) else x for x in column] for column in members.values()
        ]
        shared.print_csv(
            [*members, "time", *header], zip(*labels, times, *frame.to_numpy().T.tolist())
        )
