"""A Whittle fit of a million points, against the FFT that it cannot do without."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np

import carmajax as cj
from benchmarks.harness import Row, timed

MODEL = cj.CARMA([0.6, 2.0], [1.0, 0.5])
ROWS = 10**6


def newton_step(fit: cj.Fit, y: np.ndarray) -> float:
    """How far the sum over all 2n frequencies would move the estimate, in standard errors."""
    slope = jax.grad(lambda x: cj.whittle_objective(fit.model.with_params(x), y))(fit.params)
    return float(abs(0.5 * len(y) * fit.cov @ np.asarray(slope) / fit.stderr)[:-1].max())


def cases() -> Iterator[Row]:
    y = np.asarray(cj.simulate(MODEL, ROWS, key=0))
    padded = np.concatenate([y, np.zeros(ROWS)])
    on_device = jnp.asarray(padded)
    fft = min(timed(lambda: np.fft.rfft(padded)).best, timed(lambda: jnp.fft.rfft(on_device)).best)
    for cov_type in ("hessian", "sandwich"):
        ours = timed(lambda kind=cov_type: cj.fit(y, (2, 1), method="whittle", cov_type=kind))
        yield Row(
            f"Whittle CARMA(2,1), n = {ROWS}, {cov_type} errors",
            ours.best,
            "one real FFT of the padded series",
            fft,
            ours.first,
            f"{newton_step(ours.result, y):.0e} standard errors from the whole sum's minimum",
        )
