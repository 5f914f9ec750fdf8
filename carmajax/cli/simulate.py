"""`carmajax simulate`."""

from argparse import Namespace

import numpy as np

import carmajax as cj
from carmajax.cli import shared


def run(arguments: Namespace) -> None:
    process = shared.process(arguments)
    path = np.asarray(cj.simulate(**process, n=arguments.n, key=arguments.key))
    names = ["y"] if path.ndim == 1 else [f"y{j}" for j in range(path.shape[1])]
    rows = np.column_stack([process["dt"] * np.arange(len(path)), path])
    shared.print_csv(["time", *names], (row.tolist() for row in rows))
