"""`carmajax forecast`."""

from argparse import Namespace
from typing import Any

import numpy as np

import carmajax as cj
from carmajax.cli import shared


def _times(texts: list[str]) -> Any:
    try:
        return np.array(texts, dtype=float)
    except ValueError:
        return texts


def run(arguments: Namespace) -> None:
    shared.check_outputs(arguments)
    fit = cj.load(arguments.file)
    if arguments.at and not hasattr(fit, "predict"):
        raise ValueError("--at needs a continuous-time fit; use --steps")
    found = fit.predict(_times(arguments.at)) if arguments.at else fit.forecast(arguments.steps)
    frame = found.to_frame(arguments.level)
    times = (
        frame.index.tolist()
        if frame.index.dtype.kind in "fiu"
        else frame.index.astype(str).tolist()
    )
    if arguments.plot:
        found.plot(arguments.level).savefig(arguments.plot, dpi=110)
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
