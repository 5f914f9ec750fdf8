"""Batches and one long series on the default device, beside all the cores of the CPU.

Without an accelerator both sides run on the CPU, at a small size.
"""

from functools import partial

import jax
import numpy as np

import carmajax as cj
from benchmarks.harness import Row, timed

OSCILLATOR = cj.CARMA([0.6, 2.0], [1.0, 0.5])
WALK = cj.CARMA([0.02], [0.04], 19.0)


def beside_the_cpu(title, logliks):
    """`logliks(engine)` runs the case. The side of the CPU has it as its default device."""
    own = timed(partial(logliks, "vmap"), 2)
    with jax.default_device(jax.devices("cpu")[0]):
        cores = timed(partial(logliks, "auto"), 1)
    check = f"least gain in log-likelihood {np.nanmin(own.result - cores.result):+.1e}"
    return Row(title, own.best, "the CPU", cores.best, own.first, check)


def cases():
    members, rows = (256, 2**14) if jax.default_backend() == "cpu" else (16_384, 2**20)
    rng = np.random.default_rng(0)
    t = np.sort(rng.uniform(0, 3650, 180))
    ys = np.asarray(cj.simulate(WALK, t=t, yerr=0.02, key=0, paths=members))
    yerr = np.full(ys.shape, 0.02)
    yield beside_the_cpu(
        f"fit_many, {members:,} CARMA(1, 0) curves of 180 points",
        lambda engine: cj.fit_many(ys, (1, 0), t=t, yerr=yerr, engine=engine).loglik,
    )

    def study(keywords, engine):
        return cj.monte_carlo(
            OSCILLATOR, replications=members, key=0, engine=engine, **keywords
        ).loglik

    designs = {
        "180 irregular points": {"t": t / 20, "yerr": 0.1},
        "NIG, n = 2000": {"n": 2000, "driver": cj.levy.NIG(1.5, 0.5, 0.8)},
        "Whittle, n = 2000": {"n": 2000, "method": "whittle"},
    }
    for name, keywords in designs.items():
        title = f"study of {members:,} CARMA(2, 1) paths, {name}"
        yield beside_the_cpu(title, partial(study, keywords))

    times = np.cumsum(rng.exponential(size=rows))
    y = np.asarray(cj.simulate(OSCILLATOR, t=times, yerr=0.1, key=0))
    yield beside_the_cpu(
        f"one CARMA(2, 1) fit of {rows:,} irregular points",
        lambda _: np.array(cj.fit(y, (2, 1), t=times, yerr=0.1).loglik),
    )
