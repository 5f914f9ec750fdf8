"""The results of `levy.recover` and `levy.fit_driver`."""

import dataclasses

import numpy as np
from jaxtyping import Float

from carmajax.results.text import Text, number, report, table
from carmajax.simulation.driver import Driver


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
        driver: the law, ready for `simulate`.
        param_names, params, stderr: its k parameters, with their standard errors.
        warnings: what is doubtful; empty if nothing is.
    """

    driver: Driver
    param_names: list[str]
    params: Float[np.ndarray, " k"]
    stderr: Float[np.ndarray, " k"]
    warnings: list[str]

    def summary(self) -> Text:
        """A table of the estimates and their errors, with any warnings."""
        rows = zip(self.param_names, map(number, self.params), map(number, self.stderr))
        title = f"{type(self.driver).__name__} driver by cumulant matching"
        return report(title, [table(["", "estimate", "std err"], list(rows))], self.warnings)

    def __repr__(self) -> str:
        return f"<DriverFit {self.driver}, {len(self.warnings)} warning(s)>"
