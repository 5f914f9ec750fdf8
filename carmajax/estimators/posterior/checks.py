"""What is doubtful about a posterior, in words."""

import numpy as np
from jaxtyping import Float

from carmajax.estimators.posterior.chart import Chart
from carmajax.estimators.posterior.mixing import Mixing
from carmajax.inference.priors import Prior, quantiles
from carmajax.models.roots import quality

# The limits that Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) advise are 1.01 and 400.
_APART, _FEW = 1.02, 200
# More than this share of the draws beside a bound would move a 95% interval's end with it.
_CROWDED = 0.02


def of_priors(priors: dict[str, Prior], scores: Float[np.ndarray, "chains draws m"]) -> list[str]:
    warnings = []
    for (name, prior), column in zip(priors.items(), scores.reshape(-1, len(priors)).T):
        low, high, exponent = prior._terms()
        if not prior._bounded or name.startswith("shape"):
            continue
        x = quantiles(prior._code()[:, None], column[:, None])[:, 0]
        if exponent == 1 or low == 0:
            inner = low + 0.05 * (high - low) * (low != 0), high - 0.05 * (high - low)
        else:
            factor = min(3.0, (high / low) ** 0.1)
            inner = low * factor, high / factor
        for side, bound, share in (("lower", low, x < inner[0]), ("upper", high, x > inner[1])):
            if share.mean() > _CROWDED:
                warnings.append(
                    f"the prior's {side} bound on {name}, {bound:.4g}, shapes the answer: "
                    f"{share.mean():.0%} of the draws lie near it, and the data do not settle it"
                )
    return warnings


def of_modes(chart: Chart, rates: np.ndarray) -> list[str]:
    """The priors keep the fit's kinds of mode, and so stop at critical damping."""
    if chart.modes is None or rates.shape[-1] < 2:
        return []
    decays = np.sort(np.where(rates.imag == 0, -rates.real, np.nan), axis=-1)
    near = (decays[..., 1:] < 1.5 * decays[..., :-1]).any(axis=-1)
    near |= ((rates.imag > 0) & (quality(rates.ravel()).reshape(rates.shape) < 0.52)).any(axis=-1)
    return [
        f"{near.mean():.0%} of the draws are almost critically damped, so the data hardly tell an "
        "oscillation from two decays; the priors allow only the fit's kind"
    ] * bool(near.mean() > 0.1)


def of_chains(names: list[str], mixing: Mixing, diverging: np.ndarray) -> list[str]:
    warnings, r_hat, sizes = [], mixing.r_hat, np.fmin(mixing.bulk, mixing.tail)
    if not np.nanmax(r_hat) < _APART:
        worst = int(np.nanargmax(r_hat))
        warnings.append(
            f"the chains disagree (R-hat {r_hat[worst]:.3f} for {names[worst]}); take more draws; "
            "if it stays, they sit on rival optima, whose shares are then not their probabilities"
        )
    if np.nanmin(sizes) < _FEW:
        warnings.append(
            f"the draws of {names[np.nanargmin(sizes)]} count as only {np.nanmin(sizes):.0f} "
            "independent ones, so its interval is rough; take more draws"
        )
    if diverging.any():
        warnings.append(
            f"{diverging.sum()} of {diverging.size} steps diverged, so a narrow part of the "
            "posterior may be missed; tighter priors or a lower order may help"
        )
    return warnings
