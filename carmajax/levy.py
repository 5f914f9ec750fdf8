"""Lévy processes that drive a model, and their recovery from data."""

from carmajax.api.drivers import fit_driver, recover
from carmajax.simulation.driver import Driver
from carmajax.simulation.laws import NIG, Brownian, CompoundPoisson, Gamma, VarianceGamma
from carmajax.simulation.stable import Stable

__all__ = [
    "NIG",
    "Brownian",
    "CompoundPoisson",
    "Driver",
    "Gamma",
    "Stable",
    "VarianceGamma",
    "fit_driver",
    "recover",
]
