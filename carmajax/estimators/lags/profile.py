"""The likelihood over one lag, and what is read from it.

It has a kink wherever two times cross, so nothing here rests on a derivative.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from carmajax.core.validation import as_level
from carmajax.estimators.estimate import Estimate

# A peak is a rival, and no mere ripple, if the profile dips this much before a higher one.
_PROMINENT = 2.0


class LagProfile(NamedTuple):
    lags: Float[np.ndarray, " m"]  # rising
    logliks: Float[np.ndarray, " m"]

    @property
    def shares(self) -> Float[np.ndarray, " m"]:
        """The share of the likelihood's integral that lies below each lag."""
        heights = np.exp(self.logliks - self.logliks.max())
        areas = np.append(0.0, np.diff(self.lags) * (heights[1:] + heights[:-1])).cumsum()
        return areas / areas[-1]

    def interval(self, level: float) -> Float[np.ndarray, " 2"]:
        """Equal tails of that integral, widened if need be to hold the best lag."""
        tail, best = (1 - as_level(level)) / 2, self.lags[self.logliks.argmax()]
        lower, upper = np.interp([tail, 1 - tail], self.shares, self.lags)
        return np.array([min(lower, best), max(upper, best)])

    def rivals(self, margin: float) -> list[int]:
        """The places of other peaks within this much of the best, the highest first."""
        heights, peaks = self.logliks, [int(self.logliks.argmax())]
        for i in np.argsort(-heights)[: np.count_nonzero(heights > heights.max() - margin)]:
            dips = (heights[min(i, j) : max(i, j) + 1].min() for j in peaks)
            if max(dips) < heights[i] - _PROMINENT:
                peaks.append(int(i))
        return peaks[1:]


def stored_profiles(estimate: Estimate) -> dict[int, LagProfile]:
    """By the place of the lag among the parameters."""
    places, lags, logliks = estimate.details.get("lags", np.zeros((3, 0)))
    return {int(j): LagProfile(lags[places == j], logliks[places == j]) for j in np.unique(places)}


def with_lag_intervals(ends: np.ndarray, estimate: Estimate, level: float) -> np.ndarray:
    """Intervals of all parameters, with those of any lags read from their profiles."""
    for place, profile in stored_profiles(estimate).items():
        ends[place] = profile.interval(level)
    return ends
