"""Third-party data that the project may not ship. Tests that need it skip without it."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

FOLDER = Path(__file__).parents[2] / "shared" / "data"


def shared(name):
    if not (FOLDER / name).exists():
        pytest.skip(f"{name} is not available")
    return FOLDER / name


def light_curve(name):
    """Keywords for `fit`."""
    layout = {"delimiter": ",", "skiprows": 1} if name.endswith("csv") else {}
    t, y, yerr = np.loadtxt(shared(f"lightcurves/{name}"), **layout).T
    return {"y": y, "t": t, "yerr": yerr}


def bond_yields():
    """Weekly changes in Moody's Aaa and Baa yields, prepared as by Schlemm and Stelzer (2012)."""
    aaa, baa = (np.loadtxt(shared(f"bonds/w-{rating}.txt")) for rating in ("Aaa", "Baa"))
    changes = pd.DataFrame(np.diff(np.log(np.column_stack([aaa[:, 3], baa[:, 3]])), axis=0))
    changes = changes[100 * aaa[1:, 0] + aaa[1:, 1] >= 196610]
    scaled = (changes / changes.rolling(52).std()).dropna().to_numpy()
    return scaled - scaled.mean(axis=0)


def groundwater():
    """Heads, and the weather of the day that ends at each date, dated by when that day begins."""
    head, rain, evaporation = (
        pd.read_csv(shared(f"inputs/{name}.csv"), index_col=0, parse_dates=True).iloc[:, 0]
        for name in ("head", "rain", "evaporation")
    )
    daily = [rain.asfreq("D").fillna(0), evaporation.asfreq("D").interpolate()]
    return head, pd.concat(daily, axis=1, sort=True).shift(-1, freq="D")
