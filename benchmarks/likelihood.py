"""The log-likelihood and its gradient on 10,000 irregular points with error bars."""

import celerite2.jax
import jax
import jax.numpy as jnp
import numpy as np

import carmajax as cj
from benchmarks.harness import Row, timed

ROWS = 10_000
PAIRS = np.array([-0.1 + 0.6j, -0.3 + 1.1j, -0.2 + 1.7j])


def model_of_order(p):
    poles = np.concatenate([PAIRS[: p // 2], PAIRS[: p // 2].conj(), [-0.25] * (p % 2)])
    return cj.CARMA(np.poly(poles)[1:].real, [1.0, 0.5][:p]), poles


def celerite_parameters(model, poles):
    """The autocovariance's terms: (a, b, c, d) for a pair of poles, (a, c) for a real one."""
    a, b = np.append(1.0, model.ar), np.asarray(model.ma)[::-1]
    weights = np.polyval(b, poles) * np.polyval(b, -poles)
    weights /= np.polyval(np.polyder(a), poles) * np.polyval(a, -poles)
    pairs = [
        [2 * w.real, -2 * w.imag, -z.real, z.imag] for w, z in zip(weights, poles) if z.imag > 0
    ]
    reals = [[w.real, -z.real] for w, z in zip(weights, poles) if z.imag == 0]
    return jax.tree.map(jnp.asarray, (pairs, reals))


def ours(model, t, y, yerr):
    return cj.loglik(model, y, t=t, yerr=yerr)


def celerite(parameters, t, y, yerr):
    terms = celerite2.jax.terms
    parts = [terms.ComplexTerm(**dict(zip("abcd", x))) for x in parameters[0]]
    parts += [terms.RealTerm(a=a, c=c) for a, c in parameters[1]]
    return celerite2.jax.GaussianProcess(terms.TermSum(*parts), t, yerr=yerr).log_likelihood(y)


def tiny(model, t, y, yerr):
    import tinygp

    kernel = tinygp.kernels.quasisep.CARMA(alpha=model.ar[::-1], beta=model.ma)
    return tinygp.GaussianProcess(kernel, t, diag=yerr**2, assume_sorted=True).log_probability(y)


def _time(function, *arguments):
    compiled = jax.jit(jax.value_and_grad(function))
    return timed(lambda: compiled(*arguments), repeats=30)


def cases():
    rng = np.random.default_rng(0)
    t, yerr = np.cumsum(rng.exponential(size=ROWS)), rng.uniform(0.1, 0.3, ROWS)
    for p in range(1, 7):
        model, poles = model_of_order(p)
        data = jax.device_put((t, cj.simulate(model, key=p, t=t, yerr=yerr), yerr))
        own = _time(ours, model, *data)
        peers = [("celerite2", celerite, celerite_parameters(model, poles), 3 if p == 2 else 2)]
        for name, function, parameters, target in peers + [("tinygp", tiny, model, 20)] * (p == 2):
            case = f"value and gradient, p = {p}"
            try:
                peer = _time(function, parameters, *data)
            except ImportError:
                yield Row(case, own.best, name, np.nan, target, own.first)
                continue
            gap = abs(own.result[0] / peer.result[0] - 1)
            yield Row(
                case, own.best, name, peer.best, target, own.first, f"values differ by {gap:.0e}"
            )
