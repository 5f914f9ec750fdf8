"""The one form to which every model is reduced before it is filtered or simulated."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, is_traced
from carmajax.core.compiled import static
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, Scalar
from carmajax.linalg import closed, flow, tables
from carmajax.linalg.eigen import eigenvalues
from carmajax.linalg.flow import Flow
from carmajax.linalg.small import block_diagonal

LEVEL = ""  # no part has this name


class Part(NamedTuple):
    """The states of one term of a sum."""

    name: str
    start: int
    stop: int
    wanders: bool  # whether it has a unit root

    @property
    def states(self) -> slice:
        return slice(self.start, self.stop)


class Response(NamedTuple):
    """What inputs u add to Y: C ξ, where dξ = (A ξ + B u) dt from zero."""

    dynamics: Float[Array, "r r"]  # A
    entry: Float[Array, "r q"]  # B
    observation: Float[Array, "d r"]  # C


@fingerprinted(
    "System",
    "dynamics diffusion observation mean continuous",
    optional="initial closed_form flat delays parts between start roots copies conditioned noise "
    "slope response seasons varying classes class_series",
)
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class System:
    """Y = mean + C X, where X follows dX = A X dt + dM or, in discrete time, X' = A X + M.

    M has covariance W for each unit of time. Time is counted in steps for a discrete system.
    X starts from its stationary law, or, if it has none, with the covariance `initial`.
    """

    dynamics: Float[Array, "n n"]  # A
    diffusion: Float[Array, "n n"]  # W
    observation: Float[Array, "d n"]  # C
    mean: Float[Array, " d"]
    continuous: bool = static(default=True)
    initial: Float[Array, "n n"] | None = None  # Cov(X) at the time of the first row
    # Whether few states may take closed forms. Fits do. Paths do not, for they would then change in
    # their last bits, and checkpoints would no longer know data that were simulated again.
    closed_form: bool | None = static(default=None)
    # The directions in which the start is diffuse as well; see `flat_labels`.
    # With no column, it says that `initial` holds at any time, as for an undamped cycle.
    flat: Float[Array, "n k"] | None = None
    delays: Float[Array, " d"] | None = None  # series j shows X(t - delays[j])
    parts: tuple[Part, ...] | None = static(default=None)
    # Of the members of a panel: Y gains this matrix times a constant standard normal vector, and
    # C X starts with this mean and covariance.
    between: Float[Array, "d e"] | None = None
    start: tuple[Array, Array] | None = None
    roots: tuple[tuple[int, int], ...] | None = static(default=None)  # see `flat_labels`
    # For each part, or for the whole: how many times the modes of its first states are repeated.
    copies: tuple[int, ...] | None = static(default=None)
    # For each of those: whether its periods are known.
    seasons: tuple[bool, ...] | None = static(default=None)
    # The member's normal vector, of which `between` makes a level, gives slopes by these matrices.
    varying: Float[Array, "s d e"] | None = None
    classes: Float[Array, " c"] | None = None  # the variance of the noise of each class of values
    class_series: tuple[int, ...] | None = static(default=None)
    # Whether the likelihood is that given the rows until each series has been seen.
    conditioned: bool | None = static(default=None)
    noise: Float[Array, "e e"] | None = None  # the covariance of the errors in measuring a row
    # These two add to Y what no driver changes.
    slope: Float[Array, " d"] | None = None  # for each unit of time
    response: Response | None = None

    @property
    def flat_labels(self) -> tuple[tuple[int, int], ...]:
        """For each diffuse direction, a series and the degree of the polynomial that this gains."""
        count = 0 if self.flat is None else self.flat.shape[1]
        return self.roots or tuple((0, degree) for degree in range(count))

    @property
    def unit_roots(self) -> int:
        """The order of integration of Y. Walks that are summed share their diffuse directions."""
        return max((degree + 1 for _, degree in self.flat_labels), default=0)

    @property
    def has_own_levels(self) -> bool:
        """Whether each series has a diffuse level of its own, and shares none."""
        return len({series for series, _ in self.flat_labels}) == len(self.mean)

    @property
    def has_extras(self) -> bool:
        """Whether there is more to Y than a process with a mean."""
        return any(x is not None for x in (self.noise, self.classes, self.slope, self.response))

    def stochastic(self) -> "System":
        """Without what `less_known` puts into the data, for data that have it already."""
        return dataclasses.replace(self, slope=None, response=None, classes=None)

    def part(self, part: Part) -> "System":
        """One term alone, for its dynamics and its covariance."""
        states, closed_form = part.states, self.closed_form
        matrices = (
            self.dynamics[states, states],
            self.diffusion[states, states],
            self.observation[:, states],
        )
        initial = None if self.initial is None else self.initial[states, states]
        flat = None if self.flat is None else self.flat[states]
        system = System(*matrices, self.mean, initial=initial, closed_form=closed_form, flat=flat)
        return dataclasses.replace(system, conditioned=self.conditioned if part.wanders else None)

    def with_mean(self, mean: Array | None) -> "System":
        return self if mean is None else dataclasses.replace(self, mean=mean.reshape(-1))

    def damped(self, rate: float) -> "System":
        """A stationary system: what does not decay does so at this rate, and keeps its size."""
        if self.flat is None:
            return self
        dynamics = self.dynamics - rate * np.eye(len(self.dynamics))
        diffusion = self.diffusion + 2 * rate * self.first_covariance()
        return System(dynamics, diffusion, self.observation, self.mean, delays=self.delays)

    def watching(self, names: tuple[str, ...]) -> "System":
        """With d further series that show these parts alone; `LEVEL` is the member's mean."""
        xp, has_level = backend(self), LEVEL in names
        states = np.full(len(self.dynamics), float(bool(set(names) - {LEVEL})))
        for part in self.parts or ():
            states[part.states] = part.name in names
        between, delays, varying = self.between, self.delays, self.varying
        return dataclasses.replace(
            self,
            observation=xp.concatenate([self.observation, self.observation * states[None]]),
            mean=xp.concatenate([self.mean, self.mean * has_level]),
            delays=None if delays is None else xp.tile(delays, 2),
            between=None if between is None else xp.vstack([between, between * has_level]),
            varying=None if varying is None else xp.concatenate([varying, varying], axis=1),
        )

    def poles(self) -> Complex[Array, " n"]:
        """The eigenvalues of A, part by part."""
        blocks = [self.dynamics[x.states, x.states] for x in self.parts or ()] or [self.dynamics]
        xp = backend(blocks)
        return xp.concatenate([eigenvalues(xp.asarray(x)) for x in blocks])

    def first_covariance(self) -> Float[Array, "n n"]:
        """Cov(X) at the first time, without what is diffuse."""
        if self.initial is not None:
            return self.initial
        return dataclasses.replace(self, delays=None).stationary()

    def _is_closed(self, states: int) -> bool:
        plain = self.continuous and self.initial is None
        return bool(self.closed_form) and plain and len(self.dynamics) <= states

    def require_stationary(self, user: str = "this") -> None:
        """`user` is the option that needs a stationary law without lags."""
        if self.initial is not None:
            raise ValueError(
                f"the model has no stationary distribution, which {user} needs; it has a "
                'likelihood, fits by method="qml", Gaussian paths and predictions'
            )
        if self.delays is not None:
            raise ValueError(
                f"the model has lags, which {user} does not allow for; it has a likelihood, fits "
                'by method="qml", Gaussian paths and predictions'
            )

    def stationary(self) -> Float[Array, "n n"]:
        """The covariance of X, which is NaN if the system is not stable."""
        self.require_stationary()
        if self.parts:
            return block_diagonal([self.part(x).stationary() for x in self.parts])
        if self._is_closed(2):
            return closed.lyapunov(self.dynamics, self.diffusion)
        solve = flow.lyapunov if self.continuous else flow.stein
        return solve(self.dynamics, self.diffusion)

    def discretise(self, step: Float[Array, ""] | float) -> tuple[Flow, Float[Array, "n n"]]:
        """The flow over one step, and the stationary covariance."""
        self.require_stationary()
        if self._is_closed(1):
            return closed.decay(self.dynamics, self.diffusion, jnp.asarray(step)), self.stationary()
        if self.continuous:
            moves, stationary = flow.discretise(self.dynamics, self.diffusion, step)
            return moves, self.stationary() if self._is_closed(2) else stationary
        count = jnp.round(jax.lax.stop_gradient(step))
        whole = jnp.where(jnp.abs(step - count) < 1e-6, 1.0, jnp.nan)
        return flow.repeat(self._unit(True), count), self.stationary() * whole

    def flows(
        self, steps: Float[Array, " m"], levels: int = tables.ALL_LEVELS, with_noise: bool = True
    ) -> Flow:
        """The flow over each of many non-negative steps."""
        if self._is_closed(1) and with_noise:
            return closed.decay(self.dynamics, self.diffusion, steps)
        if self.continuous:
            diffusion = self.diffusion if with_noise else None
            # A pole at zero has no time scale of its own to bound the Taylor step.
            longest = None if self.initial is None else jnp.maximum(steps.max(), 1e-100)
            may_grow = bool(self.conditioned)  # α is not held stable
            return tables.flows(self.dynamics, diffusion, steps, levels, longest, may_grow)
        return tables.whole_flows(self._unit(with_noise), steps, levels)

    @property
    def has_closed_forms(self) -> bool:
        """Whether all blocks are of one or two states that do not grow, and so need no tables."""
        sizes = [x.stop - x.start for x in self.parts or ()] or [len(self.dynamics)]
        may_grow = self.conditioned or (self.initial is not None and self.flat is None)
        return self.continuous and max(sizes) <= 2 and not may_grow

    def along(
        self, steps: Float[Array, "*m"], rows: int, levels: int = tables.ALL_LEVELS
    ) -> tuple[Flow, Float[Array, "n n"]]:
        """The flow into each row (one for all on a regular grid), and Cov(X) before the first."""
        if self.initial is not None:
            return self.flows(jnp.where(jnp.arange(rows) > 0, steps, 0.0), levels), self.initial
        if steps.ndim == 0:
            return self.discretise(steps)
        return self.flows(steps, levels), self.stationary()

    def paired_dynamics(self) -> Float[Array, "nn nn"]:
        """The dynamics of X ⊗ X."""
        a, identity = self.dynamics, jnp.eye(len(self.dynamics))
        return jnp.kron(a, identity) + jnp.kron(identity, a) if self.continuous else jnp.kron(a, a)

    def reach(self, levels: int) -> Float[Array, ""] | float:
        """The longest step that `flows` is sure to cover with this many levels."""
        unit = tables.taylor_step(self.dynamics) if self.continuous else 1.0
        return unit * (tables.BASE**levels - 8.0)

    def _unit(self, with_noise: bool) -> Flow:
        change = self.dynamics - jnp.eye(len(self.dynamics))
        return Flow(change, self.diffusion if with_noise else None)  # type: ignore[arg-type]


def require_whole_steps(system: System, times: Scalar, name: str) -> None:
    """A discrete model exists only at whole steps."""
    if not system.continuous and not is_traced(times):
        between = np.abs(times - np.round(times)) >= 1e-6
        if between.any():
            raise ValueError(
                f"{name} must count whole steps for a discrete model, but a step or lag of "
                f"{np.atleast_1d(times)[np.atleast_1d(between)][0]:g} occurs"
            )


def require_columns(system: System, columns: int) -> None:
    if len(system.observation) != columns:
        raise ValueError(
            f"the model describes {len(system.observation)} series, but y has {columns} "
            "column(s); y needs one row for each time and one column for each series"
        )
