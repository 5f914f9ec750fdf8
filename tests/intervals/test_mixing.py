"""R-hat and effective sizes, beside ArviZ's."""

import numpy as np
import pytest
from scipy import signal

from carmajax.estimators.posterior.mixing import mixing


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize("length", [40, 301, 500])
@pytest.mark.parametrize("memory", [-0.5, 0.0, 0.7, 0.99])
@pytest.mark.parametrize("spread", [1.0, 3.0])
def test_they_are_those_of_arviz(length, memory, spread):
    arviz = pytest.importorskip("arviz")
    chains = signal.lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, length)))
    chains[0] *= spread
    expected = [
        arviz.rhat(chains),
        arviz.ess(chains),
        arviz.ess(chains, method="tail", prob=(0.05, 0.95)),
    ]
    np.testing.assert_allclose(np.ravel(mixing(chains[..., None])), expected, rtol=1e-9)
