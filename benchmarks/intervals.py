"""Likelihood intervals beside a fit, and a posterior beside two other samplers. One core each."""

import importlib.util

import celerite2
import jax
import jax.numpy as jnp
import numpy as np

import carmajax as cj
from benchmarks.harness import Row, on_one_core, timed
from carmajax.estimators.posterior.mixing import mixing

BOUNDS = {"amplitude": (0.01, 10.0), "time_scale": (1.0, 1e4)}


def curve(key=0):
    rng = np.random.default_rng(key)
    t = np.sort(365.25 * rng.integers(0, 10, 200) + rng.uniform(0, 180, 200))
    model, yerr = cj.CARMA([1 / 300], [0.2 * (2 / 300) ** 0.5], 19.0), np.full(200, 0.02)
    return {"y": np.asarray(cj.simulate(model, t=t, yerr=yerr, key=key)), "t": t, "yerr": yerr}


def by_carmajax(y, t, yerr):
    """Each sampler gives its chains of log amplitude, log time scale and mean."""
    priors = {name: cj.priors.LogUniform(*ends) for name, ends in BOUNDS.items()}
    rate, size, mean = cj.fit(y, (1, 0), t=t, yerr=yerr).posterior(priors=priors).draws.T
    found = np.column_stack([np.log(size / np.sqrt(2 * rate)), -np.log(rate), mean])
    return found.reshape(4, -1, 3)


def by_emcee(y, t, yerr):
    import emcee

    process = celerite2.GaussianProcess(celerite2.terms.RealTerm(a=1.0, c=1.0))
    low, high = np.log(list(BOUNDS.values())).T

    def density(x):
        if not np.all((low < x[:2]) & (x[:2] < high)):
            return -np.inf
        process.kernel = celerite2.terms.RealTerm(a=np.exp(2 * x[0]), c=np.exp(-x[1]))
        process.mean = x[2]
        process.compute(t, yerr=yerr, quiet=True)
        return process.log_likelihood(y)

    np.random.seed(0)
    start = [np.log(y.std()), np.log(300), y.mean()] + 0.05 * np.random.randn(16, 3)
    sampler = emcee.EnsembleSampler(16, 3, density)
    sampler.run_mcmc(start, 2000)
    return sampler.get_chain(discard=200).swapaxes(0, 1)


def numpyro_sampler():
    """Compiled once, with the data as arguments."""
    import numpyro
    import tinygp
    from numpyro import distributions, infer

    def model(y, t, yerr):
        sd, scale = (
            numpyro.sample(k, distributions.Uniform(*np.log(x))) for k, x in BOUNDS.items()
        )
        mean = numpyro.sample(
            "mean", distributions.ImproperUniform(distributions.constraints.real, (), ())
        )
        kernel = tinygp.kernels.quasisep.Exp(jnp.exp(scale), jnp.exp(sd))
        process = tinygp.GaussianProcess(kernel, t, diag=yerr**2, mean=mean, assume_sorted=True)
        numpyro.factor("y", process.log_probability(y))

    @jax.jit
    def chain(key, y, t, yerr):
        start = {"amplitude": jnp.log(y.std()), "time_scale": np.log(300), "mean": y.mean()}
        kernel = infer.NUTS(model, dense_mass=True, init_strategy=infer.init_to_value(values=start))
        sampler = infer.MCMC(kernel, num_warmup=200, num_samples=500, progress_bar=False)
        sampler.run(key, y, t, yerr)
        return jnp.stack([sampler.get_samples()[name] for name in start], axis=1)

    return lambda **data: np.stack([chain(jax.random.key(i), **data) for i in range(4)])


def samplers():
    """For each: the seconds for one effective draw of the worst variable, and the medians."""
    found, data = {}, curve()
    peers = {"ours": by_carmajax}
    if importlib.util.find_spec("emcee"):
        peers["emcee on celerite2"] = by_emcee
    if importlib.util.find_spec("numpyro") and importlib.util.find_spec("tinygp"):
        peers["NumPyro on tinygp"] = numpyro_sampler()
    for name, sampler in peers.items():
        own = timed(lambda sampler=sampler: sampler(**data), 2)
        medians = np.median(own.result, axis=(0, 1)).round(2).tolist()
        found[name] = own.best / mixing(np.asarray(own.result)).bulk.min(), own.first, medians
    return found


def profiles():
    curves = [curve(key) for key in range(20)]
    fits = timed(lambda: [cj.fit(**x, order=(1, 0)) for x in curves], 3)
    both = timed(lambda: [cj.fit(**x, order=(1, 0)).features() for x in curves], 3)
    return (both.best - fits.best) / 20, fits.best / 20, both.first


def cases():
    own, fit, first = on_one_core(profiles)
    yield Row("features() of 200 points, CARMA(1, 0)", own, "its fit", fit, first)
    found = on_one_core(samplers)
    own, first, medians = found.pop("ours")
    for name, (theirs, _, others) in found.items():
        check = f"medians {medians}, theirs {others}"
        yield Row("one effective posterior draw", own, name, theirs, first, check)
