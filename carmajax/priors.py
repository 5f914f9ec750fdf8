"""Prior laws for `Fit.posterior`."""

from carmajax.inference.priors import LogNormal, LogUniform, Normal, PowerLaw, Uniform

__all__ = ["LogNormal", "LogUniform", "Normal", "PowerLaw", "Uniform"]
