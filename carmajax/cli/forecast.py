"""`carmajax forecast`."""

import sys
from argparse import Namespace

import numpy as np

import carmajax as cj
from carmajax.cli import shared


def _numbers(texts: list[str]) -> np.ndarray:
    try:
        return np.array(texts, dtype=float)
    except ValueError as error:
        raise ValueError(f"the fit has no dates, so --at takes numbers; {error}") from error


def run(arguments: Namespace) -> None:
    shared.check_outputs(arguments)
    fit = cj.load(arguments.file)
    if arguments.at and not hasattr(fit, "predict"):
        raise ValueError("--at needs a continuous-time fit; use --steps")
    if fit._data.regressors is not None:
        raise ValueError("the fit has regressors, whose new values only Python's forecast can take")
    if not arguments.at:
        found = fit.forecast(arguments.steps)
    else:
        found = fit.predict(arguments.at if fit._data.calendar else _numbers(arguments.at))
    for note in found.warnings:
        print("carmajax: note:", note, file=sys.stderr)
    frame = found.to_frame(arguments.level)
    times = (
        frame.index.tolist()
        if frame.index.dtype.kind in "fiu"
        else frame.index.astype(str).tolist()
    )
    if arguments.plot:
        shared.save_figure(found.plot(level=arguments.level), arguments.plot)
    if arguments.json:
        columns = frame.to_numpy().reshape(len(frame), -1, 4)
        columns = columns[:, 0] if columns.shape[1] == 1 else columns
        fields = dict(zip(("mean", "std", "lower", "upper"), np.moveaxis(columns, -1, 0)))
        names = fit._data.names and list(map(str, fit._data.names))
        shared.print_json({"time": times, "series": names, "level": arguments.level, **fields})
    else:
        header = [" ".join(map(str, x)) if isinstance(x, tuple) else x for x in frame.columns]
        shared.print_csv(
            ["time", *header], ([t, *row] for t, row in zip(times, frame.to_numpy().tolist()))
        )
