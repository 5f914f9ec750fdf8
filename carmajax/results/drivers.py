"""The results of `levy.recover` and `levy.fit_driver`."""

import dataclasses
from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float

from carmajax.core.types import AxesLike, Figure
from carmajax.core.validation import as_choice
from carmajax.estimators.drivers.densities import Ranks
from carmajax.estimators.drivers.families import FAMILIES
from carmajax.estimators.drivers.kept import law_of, ranks_of
from carmajax.estimators.drivers.law import Law
from carmajax.estimators.fitted_model import FittedModel
from carmajax.inference.wald import normal_interval
from carmajax.results.text import Text, number, report, table
from carmajax.simulation.driver import Driver, as_driver


@dataclasses.dataclass(frozen=True, eq=False)
class Increments:
    """Recovered increments of the centred driver, on the scale of the model's `cov`.

    Attributes:
        values: (k,), or (k, m) for m > 1 inputs, in time order.
        t: (k + 1,), the ends of their intervals, in the time unit of the model.
        explained: (m,), the share of the true increments' variance that the data determine.
        warnings: what is doubtful; empty if nothing is.
    """

    values: Float[np.ndarray, "k ..."]
    t: Float[np.ndarray, " k+1"]
    explained: Float[np.ndarray, " m"]
    warnings: list[str]

    def __repr__(self) -> str:
        return (
            f"<Increments: {len(self.values)} of them, {self.explained.min():.1%} explained, "
            f"{len(self.warnings)} warning(s)>"
        )


@dataclasses.dataclass(frozen=True, eq=False)
class DriverFit:
    """A fitted driver.

    Attributes:
        driver: the law, ready for `simulate` and `forecast`.
        param_names, params, stderr: its k parameters, with their standard errors.
        warnings: what is doubtful; empty if nothing is.
        loglik, aic: of the increments as they were given, or of a fit's data. The AIC also counts
            the increments' mean and scale, or the fit's parameters. They are NaN after matching
            cumulants.
        mean: (m,), the increments' mean for each unit of time, which `driver` need not have; None
            for the law of a fit, which has mean zero and variance one.
    """

    driver: Driver
    param_names: list[str]
    params: Float[np.ndarray, " k"]
    stderr: Float[np.ndarray, " k"]
    warnings: list[str]
    loglik: float = np.nan
    aic: float = np.nan
    mean: Float[np.ndarray, " m"] | None = None
    _ranks: Ranks | Callable[[], Ranks] | None = None

    @classmethod
    def _of(cls, law: Law, ranks: Callable[[], Ranks] | None) -> "DriverFit":
        loglik, estimates = float(law.loglik), (law.names, law.params, law.stderr, law.warnings)
        return cls(
            law.driver, *estimates, loglik, 2 * (law.spent - loglik), law.level, law.ranks or ranks
        )

    def conf_int(self, level: float = 0.95) -> Float[np.ndarray, "k 2"]:
        """Wald intervals, estimate ± z stderr, with one row (lower, upper) for each parameter."""
        return normal_interval(self.params, self.stderr, level)

    def _lines(self, title: str = "") -> list[str]:
        rows = zip(self.param_names, map(number, self.params), map(number, self.stderr))
        lines = table([title, "estimate", "std err"], list(rows))
        scores = f"Log-likelihood {self.loglik:.4f} and AIC {self.aic:.4f}, under this law"
        return lines + [scores] * bool(np.isfinite(self.loglik))

    def summary(self) -> Text:
        """A table of the estimates and their errors, with any warnings."""
        name = type(self.driver).__name__
        method = (
            "cumulant matching" if np.isnan(self.loglik) and self.mean is not None else "likelihood"
        )
        return report(f"{name} driver by {method}", [self._lines()], self.warnings)

    def plot(self, *, ax: AxesLike | None = None) -> Figure:
        """Draw a quantile plot of the values under this law, beside one under the normal law.

        Both are on the scale of normal scores, since each gap gives a value a law of its own. A law
        that fits keeps its points on the diagonal.
        """
        from carmajax.plots.tails import plot_quantiles

        if self._ranks is None:
            raise ValueError("a quantile plot is of one column of increments; fit each alone")
        return plot_quantiles(*(self._ranks() if callable(self._ranks) else self._ranks)[:2], ax)

    def __repr__(self) -> str:
        return f"<DriverFit {self.driver}, {len(self.warnings)} warning(s)>"


# A driver, a fitted one, or the name of a family to fit.
Driven = Driver | DriverFit | str


def as_law(driver: Driven) -> Driver | str:
    """A user's `driver` argument, where it may name a family."""
    if isinstance(driver, str):
        return as_choice(driver, "driver", FAMILIES)
    return as_driver(driver.driver if isinstance(driver, DriverFit) else driver)


def driver_fit(fitted: FittedModel) -> DriverFit | None:
    law = law_of(fitted)
    return law and DriverFit._of(law, partial(ranks_of, fitted, law.driver))
