"""One driver of each kind, and a test of a mean against its Monte Carlo error."""

import jax
import numpy as np

from carmajax import levy

PAPER_NIG = levy.NIG(3.0, [1.0, 1.0], 1.0, [[1.25, -0.5], [-0.5, 1.0]])


class Poisson(levy.Driver):
    """A driver as a user would write it."""

    rate: float

    def cumulants(self):
        return (self.rate,) * 4

    def increments(self, key, steps):
        return jax.random.poisson(key, self.rate * steps)


DRIVERS = {
    "brownian": levy.Brownian(),
    "nig": levy.NIG(1.5, 0.5, 0.8),
    "jumps": levy.CompoundPoisson(0.7, levy.Brownian(drift=0.8)),
    "gamma": levy.Gamma(1.5),
    "variance_gamma": levy.VarianceGamma(1.2, -0.6),
    "sum": levy.CompoundPoisson(0.5, "exponential") + 0.7 * levy.Brownian(),
    "own": Poisson(0.8),
}


def assert_mean(samples, expected, errors=4.5):
    """Independent `samples` along the first axis average to `expected`."""
    samples = np.asarray(samples)
    margin = errors * samples.std(axis=0, ddof=1) / np.sqrt(len(samples)) + 1e-12
    miss = abs(samples.mean(axis=0) - expected)
    assert np.all(miss <= margin), f"{samples.mean(axis=0)} is not {expected} within {margin}"
