"""Peers that need an environment of their own, run as a subprocess.

    python -m venv peers && peers/bin/pip install eztao
    export CARMAJAX_PEER_PYTHON=peers/bin/python

The peer's interpreter runs this same file, which therefore imports only NumPy at the top.
"""

import json
import os
import subprocess
import sys
import time
from typing import NamedTuple

import numpy as np


class PeerFits(NamedTuple):
    params: np.ndarray  # (k, 4): a1, a2, b0, b1; NaN where the peer gave no fit
    seconds: np.ndarray  # (k,), warm and on one core


def eztao_fits(curves) -> PeerFits:
    """EzTao's default CARMA(2,1) fit of each (t, y, yerr), whose mean it takes as the median.

    Everything is NaN if CARMAJAX_PEER_PYTHON is not set.
    """
    python = os.environ.get("CARMAJAX_PEER_PYTHON")
    if not python:
        return PeerFits(np.full((len(curves), 4), np.nan), np.full(len(curves), np.nan))
    request = json.dumps([[np.asarray(x).tolist() for x in curve] for curve in curves])
    # Isolated, so that no module of this folder or of PYTHONPATH shadows one of the peer's.
    reply = subprocess.run(
        [python, "-I", __file__], input=request, stdout=subprocess.PIPE, text=True, check=True
    )
    return PeerFits(*(np.array(x, dtype=float) for x in json.loads(reply.stdout.splitlines()[-1])))


def _serve() -> None:
    from eztao.ts import dho_fit

    curves = [[np.array(x) for x in curve] for curve in json.load(sys.stdin)]
    np.random.seed(0)  # its start values come from the global generator
    dho_fit(*curves[0])  # numba compiles
    params, seconds = [], []
    for curve in curves:
        start = time.perf_counter()
        found = np.broadcast_to(np.asarray(dho_fit(*curve), dtype=float), 4)
        seconds.append(time.perf_counter() - start)
        params.append(found.tolist())
    print("\n" + json.dumps([params, seconds]))


if __name__ == "__main__":
    _serve()
