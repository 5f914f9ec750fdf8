"""Information criteria."""

import numpy as np

from carmajax.core.types import Count, Record, Scalar

CRITERIA = ("aic", "aicc", "bic")


class Criterion(float):
    """A number that refuses to be compared with one from a likelihood of something else."""

    basis = ""

    def of(self, basis: str) -> "Criterion":
        self.basis = basis
        return self

    def _beside(self, other: float) -> float:
        if getattr(other, "basis", self.basis) != self.basis:
            raise ValueError(
                f"the likelihoods of fits with {self.basis} and with {other.basis} do not "  # type: ignore[attr-defined]
                "compare, for they are of different parts of the data; compare their forecasts"
            )
        return float(self)

    def __lt__(self, other: float) -> bool:
        return self._beside(other) < _plain(other)

    def __le__(self, other: float) -> bool:
        return self._beside(other) <= _plain(other)

    def __gt__(self, other: float) -> bool:
        return self._beside(other) > _plain(other)

    def __ge__(self, other: float) -> bool:
        return self._beside(other) >= _plain(other)

    def __sub__(self, other: float) -> float:
        return self._beside(other) - _plain(other)


def _plain(value: float) -> float:
    return float(value) if isinstance(value, Criterion) else value


def information_criteria(loglik: Scalar, parameters: int, nobs: Count) -> Record:
    """Of one fit, as numbers, or of several, as arrays."""
    aic, spare = -2 * loglik + 2 * parameters, np.asarray(nobs - parameters - 1)
    extra = np.where(spare > 0, 2 * parameters * (parameters + 1) / np.maximum(spare, 1), np.inf)
    criteria = {"aic": aic, "aicc": aic + extra, "bic": -2 * loglik + parameters * np.log(nobs)}
    return {name: x if np.ndim(x) else float(x) for name, x in criteria.items()}
