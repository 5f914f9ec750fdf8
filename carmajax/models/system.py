"""The one form to which every model is reduced before it is filtered or simulated."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from carmajax.linalg import flow, tables
from carmajax.linalg.flow import Flow


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """Y = mean + C X, where X follows dX = A X dt + dM or, in discrete time, X' = A X + M.

    M has covariance W for each unit of time. Time is counted in steps for a discrete system.
    """

    dynamics: Float[Array, "n n"]  # A
    diffusion: Float[Array, "n n"]  # W
    observation: Float[Array, "d n"]  # C
    mean: Float[Array, " d"]
    continuous: bool = dataclasses.field(default=True, metadata={"static": True})

    def stationary(self) -> Float[Array, "n n"]:
        """The covariance of X, which is NaN if the system is not stable."""
        solve = flow.lyapunov if self.continuous else flow.stein
        return solve(self.dynamics, self.diffusion)

    def discretise(self, step: Float[Array, ""] | float) -> tuple[Flow, Float[Array, "n n"]]:
        """The flow over one step, and the stationary covariance."""
        if self.continuous:
            return flow.discretise(self.dynamics, self.diffusion, step)
        count = jnp.round(jax.lax.stop_gradient(step))
        whole = jnp.where(abs(step - count) < 1e-6, 1.0, jnp.nan)
        return flow.repeat(self._unit(True), count), self.stationary() * whole

    def flows(
        self, steps: Float[Array, " m"], levels: int = tables.ALL_LEVELS, with_noise: bool = True
    ) -> Flow:
        """The flow over each of many non-negative steps."""
        if self.continuous:
            diffusion = self.diffusion if with_noise else None
            return tables.flows(self.dynamics, diffusion, steps, levels)
        return tables.whole_flows(self._unit(with_noise), steps, levels)

    def reach(self, levels: int) -> Float[Array, ""] | float:
        """The longest step that `flows` is sure to cover with this many levels."""
        unit = tables.taylor_step(self.dynamics) if self.continuous else 1.0
        return unit * (tables.BASE**levels - 8.0)

    def _unit(self, with_noise: bool) -> Flow:
        change = self.dynamics - jnp.eye(len(self.dynamics))
        return Flow(change, self.diffusion if with_noise else None)  # type: ignore[arg-type]
