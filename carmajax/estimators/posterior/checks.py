"""What is doubtful about a posterior, in words."""

import numpy as np
from jaxtyping import Float

from carmajax.estimators.posterior.chart import Chart
from carmajax.inference.priors import Prior, quantiles
from carmajax.models.roots import quality

# The limits that Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) advise are 1.01 and 400.
_APART, _FEW = 1.02, 200
# More than this share of the draws beside a bound would move a 95% interval's end with it.
_CROWDED = 0.02


def of_priors(priors: dict[str, Prior], scores: Float[np.ndarray, "chains draws m"]) -> list[str]:
    warnings = []
    for (name, prior), own in zip(priors.items(), scores.reshape(-1, len(priors)).T):
        low, high, exponent = prior._terms()
        if not prior._bounded or name.startswith("shape"):
            continue
        x = quantiles(prior._code()[:, None], own[:, None])[:, 0]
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


def of_chains(
    names: list[str], r_hat: np.ndarray, sizes: np.ndarray, diverging: np.ndarray
) -> list[str]:
    warnings = []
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


def mixing(draws: Float[np.ndarray, "chains draws k"]) -> tuple[np.ndarray, np.ndarray]:
    """R-hat and the effective size of the normal scores of the ranks, on chains cut in half.

    They are computed here, so that a saved posterior opens without the sampler's library.
    """
    from scipy.special import ndtri
    from scipy.stats import rankdata

    half = draws.shape[1] // 2
    x = draws[:, : 2 * half].reshape(-1, draws.shape[2])
    varies = np.isfinite(x).all(axis=0) & (np.ptp(np.nan_to_num(x), axis=0) > 0)
    x = ndtri((rankdata(x[:, varies], axis=0) - 0.375) / (len(x) + 0.25)).reshape(
        -1, half, varies.sum()
    )
    spectra = abs(np.fft.rfft(x - x.mean(axis=1, keepdims=True), 2 * half, axis=1)) ** 2
    lagged = np.fft.irfft(spectra.mean(axis=0), axis=0)[:half] / half
    within = lagged[0] * half / (half - 1) + 1e-300
    total = lagged[0] + x.mean(axis=1).var(axis=0, ddof=1)
    correlations = 1 - (within[None] - lagged) / total[None]
    # Geyer's (1992) initial monotone sequence.
    pairs = np.minimum.accumulate(
        correlations[: half // 2 * 2].reshape(half // 2, 2, -1).sum(axis=1)
    )
    time = np.maximum(2 * np.maximum(pairs, 0).sum(axis=0) - 1, 1 / np.log10(x.shape[0] * half))
    found = np.full((2, len(varies)), np.nan)
    found[:, varies] = np.sqrt(total / within), x.shape[0] * half / time
    return found[0], found[1]
