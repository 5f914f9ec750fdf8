"""Series are padded to different lengths for different programs, which no method may show."""

import numpy as np
import pytest

import carmajax as cj
from tests import oracles

MODEL = cj.CARMA([0.5], [1.0], 2.0)
METHODS = {
    "qml": {},
    "reml": {"method": "reml"},
    "whittle": {"method": "whittle"},
    "tapered": {"method": "whittle", "taper": 0.2},
    "steady state": {"steady_state": True},
    "robust": {"method": "robust"},
    "indirect": {"method": "indirect"},
    "simulated link": {"method": "indirect", "link": "simulated"},
}
CASES = [
    pytest.param(name, rows, marks=[] if (name, rows) == ("robust", 150) else pytest.mark.slow)
    for name in METHODS
    for rows in (150, 300, 700)
]


@pytest.mark.parametrize(("name", "rows"), CASES)
def test_each_method_fits_each_length(name, rows):
    y = np.asarray(cj.simulate(MODEL, rows, key=rows))
    fit = cj.fit(y, (1, 0), **METHODS[name])
    kept = np.isfinite(np.ravel(fit.residuals))
    assert len(kept) == rows and kept.mean() > 0.98
    assert np.all(abs(fit.params - MODEL.params) < 4 * fit.stderr)
    if name != "reml":
        dense = oracles.dense_loglik(fit.model, np.where(kept, y, np.nan))
        assert fit.loglik == pytest.approx(dense, abs=1e-6)
