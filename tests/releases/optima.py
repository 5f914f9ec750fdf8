"""Default fits of random cases, under whichever carmajax is on the path.

python optima.py OUTPUT.json [FIRST_SEED [COUNT]]
"""

import json
import sys

import numpy as np

import carmajax as cj

ORDERS = [(1, 0), (2, 0), (2, 1), (2, 1), (3, 0), (3, 1), (3, 2)]
KINDS = ["regular", "irregular", "quasar"]


def random_model(rng, order, slowest, fastest):
    def roots(count):
        pairs = rng.binomial(count // 2, 0.5)
        sizes = np.exp(rng.uniform(np.log(slowest), np.log(fastest), count - pairs))
        upper = sizes[:pairs] * (1j - 10 ** rng.uniform(-1.7, 0, pairs))
        return np.concatenate([upper, upper.conj(), -sizes[pairs:]])

    ma = np.atleast_1d(np.poly(roots(order[1])).real)[::-1]
    shape = cj.CARMA(np.poly(roots(order[0])).real[1:], ma)
    return cj.CARMA(shape.ar, ma / float(shape.autocovariance(0.0)) ** 0.5, 3.0)


def case(seed):
    """The keywords of a fit. A third of the data come from another order than the one fitted."""
    rng = np.random.default_rng(seed)
    order, kind = ORDERS[seed % len(ORDERS)], KINDS[seed % len(KINDS)]
    true = order if rng.random() < 2 / 3 else ORDERS[rng.integers(len(ORDERS))]
    # Few padded lengths, so that few programs are compiled.
    rows = (
        rng.integers(100, 257)
        if kind == "quasar" or rng.random() < 0.7
        else rng.integers(1600, 2001)
    )
    if kind == "regular":
        y = cj.simulate(random_model(rng, true, 0.02, 2.5), 2000, key=seed)
        return {"y": np.asarray(y)[:rows], "order": order}
    if kind == "irregular":
        model, t = random_model(rng, true, 0.02, 2.5), np.cumsum(0.02 + rng.exponential(size=2000))
        yerr = 10 ** rng.uniform(-2, -0.5) * rng.uniform(0.5, 1.5, 2000)
    else:
        slow, fast, zero = 1 / (np.array([300.0, 15.0, 6.0]) * 3 ** rng.uniform(-1, 1, 3))
        shape = cj.CARMA([slow + fast, slow * fast], [1.0, 1 / zero])
        model = cj.CARMA(shape.ar, shape.ma * 0.15 / shape.autocovariance(0.0) ** 0.5, 20.0)
        t = 365.25 * rng.integers(0, 10, 2000) + rng.uniform(0, 180, 2000)
        yerr = rng.uniform(0.01, 0.03, 2000)
    y = np.asarray(cj.simulate(model, t=t, yerr=yerr, key=seed))
    return {"y": y[:rows], "order": order, "t": t[:rows], "yerr": yerr[:rows]}


def main(output, first=0, count=300):
    seeds = range(int(first), int(first) + int(count))
    logliks = {seed: cj.fit(**case(seed)).loglik for seed in seeds}
    with open(output, "w", encoding="utf-8") as file:
        json.dump({"package": cj.__file__, "logliks": logliks}, file)


if __name__ == "__main__":
    main(*sys.argv[1:])
