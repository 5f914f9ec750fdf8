"""A fit's innovations, with their kernels."""

import numpy as np
from jaxtyping import Int

from carmajax.estimators.drivers.densities import Groups, grouped
from carmajax.estimators.drivers.law import Values
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference.laws.kernels import Errors, Kernel, kernels
from carmajax.inference.laws.quadrature import Quadrature
from carmajax.inference.laws.recursion import Recursion, recursion

# The kernel of an innovation is followed until this share of it is left, or for so many steps.
_NEGLIGIBLE, _MOST_STEPS = 1e-3, 64
_CHUNK = 4096


def filtered_fit(fitted: FittedModel) -> Recursion:
    return recursion(fitted.estimate.model, fitted.system, fitted.series())


class Innovations:
    """Which entries have one, and whose kernels stand for the others. Both are settled once."""

    def __init__(self, fitted: FittedModel, dimension: int = 1) -> None:
        self._fitted, self._dimension = fitted, dimension
        self.filtered = filtered = filtered_fit(fitted)
        rows, columns = np.nonzero(fitted.kept)
        steps = filtered.places[rows, columns]
        self._rows, self.steps = rows[filtered.counted[steps]], steps[filtered.counted[steps]]
        quadrature, integrals, self._depth = Quadrature(filtered), [], 0
        for first in range(0, len(self.steps), _CHUNK):
            errors = self._errors(filtered, self.steps[first : first + _CHUNK])
            chunk = kernels(filtered, errors, quadrature, _NEGLIGIBLE, _MOST_STEPS)
            integrals.append(chunk.for_driver(dimension).integrals())
            self._depth = max(self._depth, chunk.depth)
        self.groups: Groups = grouped(np.concatenate(integrals))

    @staticmethod
    def _errors(filtered: Recursion, steps: Int[np.ndarray, " q"]) -> Errors:
        return Errors(steps, filtered.variances[steps])

    def kernels(self, filtered: Recursion, other: Recursion | None = None) -> list[Kernel]:
        """Return those of the groups' leaders; see `kernels.kernels`."""
        errors = self._errors(filtered, self.steps[self.groups.leaders])
        leaders = kernels(filtered, errors, None, -np.inf, self._depth, other)
        return list(map(leaders.for_driver(self._dimension).at, range(leaders.size)))

    def standardised(self, filtered: Recursion) -> tuple[np.ndarray, np.ndarray]:
        """Return the innovations over their deviations, and the logarithms of those."""
        variances = filtered.variances[self.steps]
        return filtered.errors[self.steps] / np.sqrt(variances), 0.5 * np.log(variances)

    def normal_loglik(self, filtered: Recursion) -> float:
        white, logs = self.standardised(filtered)
        return float(-np.sum(0.5 * (white**2 + np.log(2 * np.pi)) + logs))

    def values(self) -> Values:
        white, logs = self.standardised(self.filtered)
        # With what a diffuse start adds, so that the result compares with the fit's own likelihood.
        log_scale = self._fitted.estimate.loglik - self.normal_loglik(self.filtered) - logs.sum()
        present, rows = np.unique(self._rows, return_inverse=True)
        members = self._fitted.data.members
        codes = (
            None if members is None else np.unique(members.codes[present], return_inverse=True)[1]
        )
        return Values(white, self.groups, self.kernels(self.filtered), log_scale, rows, codes)
