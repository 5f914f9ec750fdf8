"""Simulated light curves, as keywords of `fit`."""

import numpy as np

import carmajax as cj


def nights(seed, spread=0.15, count=200):
    rng = np.random.default_rng(seed)
    return np.sort(rng.choice(600, count, replace=False) + rng.uniform(-spread, spread, count))


def seasons(seed, count=200):
    rng = np.random.default_rng(seed)
    return np.sort(365.25 * rng.integers(0, 10, count) + rng.uniform(0, 180, count))


def observed(model, t, error, seed):
    yerr = np.full(len(t), error)
    return {"y": np.asarray(cj.simulate(model, t=t, yerr=yerr, key=seed)), "t": t, "yerr": yerr}


def pulsator(period):
    omega = 2 * np.pi / period
    return cj.CARMA([0.02, omega**2], [0.2 * omega])


def walk(seed, scale=120.0):
    return observed(
        cj.CARMA([1 / scale], [0.2 * np.sqrt(2 / scale)], 20.0), seasons(seed), 0.02, seed
    )


def with_harmonic(seed, period=0.3):
    t, rng = nights(seed, 0.08), np.random.default_rng(seed)
    phases = np.outer(t, [1, 2]) * 2 * np.pi / period + rng.uniform(0, 7, 2)
    return {"y": np.sin(phases) @ [0.3, 0.1] + 0.02 * rng.normal(size=len(t)), "t": t, "yerr": 0.02}


def periods(model):
    poles = np.asarray(model.poles)
    return np.sort(2 * np.pi / poles.imag[poles.imag > 0])[::-1]
