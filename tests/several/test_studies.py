"""The size of the rank test, and the coverage of intervals, on irregular times with gaps."""

import numpy as np
import pandas as pd
import pytest

import carmajax as cj

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
T = np.cumsum(RNG.exponential(size=1000))
COV, NOISE = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([[0.6, 0.2], [0.2, 0.4]])
RELATION = cj.Cointegrated([-0.5, 0.1], [1.0, -2.0], COV, [3.0])
RAIN = pd.DataFrame({"rain": RNG.gamma(0.3, 10, 1300)}, np.arange(-200.0, 1100.0))
DESIGNS = {
    "own dynamics": (cj.CARMA([0.3], [1.0], 2.0), {"inputs": cj.Inputs(RAIN, gain=0.5)}),
    "a response": (
        cj.CARMA([0.5], [1.0], 2.0),
        {"inputs": cj.Inputs(RAIN, response=[0.1], gain=1.0)},
    ),
    "correlated walks": (cj.Correlated(cj.RandomWalk(1.0), COV), {"yerr": 0.3}),
    "a shared walk": (cj.Factors(cj.RandomWalk(0.3), [2.0], [1.0]), {"jitter": NOISE}),
    "cointegration": (RELATION, {}),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_intervals_cover(name):
    """Of 1000 paths, the error of each share is 0.7%. One design is near the limit."""
    model, keywords = DESIGNS[name]
    paths = 3000 if name == "own dynamics" else 1000
    keywords = keywords | {"engine": "threads", "starts": 1}
    study = cj.monte_carlo(model, t=T, replications=paths, key=1, **keywords)
    print(name, dict(zip(study.param_names, study.coverage)))
    assert not study.failures and np.all((study.coverage >= 0.93) & (study.coverage <= 0.97))


@pytest.mark.parametrize(("rank", "drift"), [(0, None), (1, None), (1, [0.2, 0.1])])
def test_the_rank_test_has_its_size(rank, drift):
    """Of 600 paths, the error of each share is 0.9%."""
    alpha, beta = RELATION.alpha[:, :rank], RELATION.beta[:, :rank]
    model, t = cj.Cointegrated(alpha, beta, COV, drift=drift), T[:200]
    paths = np.array(cj.simulate(model, t=t, key=2, paths=600))
    paths[np.random.default_rng(1).random(paths.shape) < 0.1] = np.nan
    found = [
        cj.select_rank(y, t=t, trend=bool(drift), draws=999, key=i) for i, y in enumerate(paths)
    ]
    sizes = np.mean([x.table.loc[rank, ["trace_pvalue", "max_pvalue"]] <= 0.05 for x in found], 0)
    print(
        rank,
        drift,
        sizes,
        np.mean([x.rank == rank for x in found]),
        sum(bool(x.warnings) for x in found),
    )
    assert np.all((sizes >= 0.03) & (sizes <= 0.07))
