"""The log-likelihood and its gradient on 10,000 irregular points with error bars."""

import importlib.util
import json
import os
import subprocess
import sys

import celerite2.jax
import jax
import jax.numpy as jnp
import numpy as np

import carmajax as cj
from benchmarks.harness import Row, in_turns, timed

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


def spleaf_call(parameters, t, y, yerr):
    """Its value with its analytic gradient; None if it is not installed."""
    try:
        from spleaf import cov, term
    except ImportError:
        return None
    pairs, reals = jax.tree.map(float, parameters)
    terms = [term.QuasiperiodicKernel(*x) for x in pairs]
    terms += [term.ExponentialKernel(*x) for x in reals]
    named = {f"term{i}": x for i, x in enumerate(terms)}
    matrix, y = cov.Cov(np.array(t), err=term.Error(np.array(yerr)), **named), np.array(y)
    values = matrix.get_param()

    def call():
        matrix.set_param(values)
        return matrix.loglike(y), matrix.loglike_grad()

    return call


def _call(function, *arguments):
    compiled = jax.jit(jax.value_and_grad(function))
    return lambda: compiled(*arguments)


def _data(p):
    rng = np.random.default_rng(0)
    t, yerr = np.cumsum(rng.exponential(size=ROWS)), rng.uniform(0.1, 0.3, ROWS)
    return jax.device_put((t, cj.simulate(model_of_order(p)[0], key=p, t=t, yerr=yerr), yerr))


def _tinygp(with_option):
    """Its seconds and value in a new process, for carmajax's XLA option speeds it up too."""
    if importlib.util.find_spec("tinygp") is None:
        return np.nan, np.nan
    environment = os.environ | {"XLA_FLAGS": "", "CARMAJAX_XLA_FLAGS": str(int(with_option))}
    environment["JAX_ENABLE_X64"] = "1"
    command = [sys.executable, "-m", "benchmarks.likelihood"]
    return json.loads(subprocess.check_output(command, env=environment))


def cases():
    for p in range(1, 7):
        (model, poles), data = model_of_order(p), _data(p)
        parameters = celerite_parameters(model, poles)
        calls = {"celerite2": _call(celerite, parameters, *data)}
        if call := spleaf_call(parameters, *data):
            calls["spleaf"] = call
        own, *others = in_turns(
            30, *((x, 10) for x in (_call(ours, model, *data), *calls.values()))
        )
        peers = [(name, x.best, x.result[0]) for name, x in zip(calls, others)]
        if p == 2:
            peers += [
                ("tinygp", *_tinygp(False)),
                ("tinygp with our XLA option", *_tinygp(True)),
            ]
        for name, seconds, value in peers:
            check = f"values differ by {abs(own.result[0] / value - 1):.0e}"
            yield Row(f"value and gradient, p = {p}", own.best, name, seconds, own.first, check)


if __name__ == "__main__":
    found = timed(_call(tiny, model_of_order(2)[0], *_data(2)), 300)
    print(json.dumps([found.best, float(found.result[0])]))
