"""The protocol of a model family, and the second-order properties that follow from it."""

import abc
import dataclasses
from collections.abc import Iterator, Mapping
from functools import cache
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from carmajax.core.arrays import backend, is_traced, to_host
from carmajax.core.types import Array, ArrayLike, Keywords, Order, Record
from carmajax.core.validation import as_finite, as_step, require_x64
from carmajax.linalg.small import semidefinite_root
from carmajax.models import moments, roots
from carmajax.models.cadence import Rates
from carmajax.models.coordinates import Coordinates
from carmajax.models.parameters import Block
from carmajax.models.starts.proposals import Proposals, Site
from carmajax.models.starts.scatter import scatter
from carmajax.models.system import System, require_whole_steps


class Model(eqx.Module):
    """An immutable description of a process; a JAX pytree.

    A family is a subclass. Shared code knows it only through the methods with an underscore, of
    which three must be written: `_space`, `_blocks` and `_from_blocks`.
    """

    # Whether the global search also finds the optima of all lower orders.
    _searches_lower_orders: ClassVar[bool] = False
    # Whether it costs so much more than one local search that a study should try that first.
    _search_is_costly: ClassVar[bool] = False

    # Equinox makes a pytree of a method at each access, which costs more than most of them do.
    __getattribute__ = object.__getattribute__

    # The state space form.

    @abc.abstractmethod
    def _space(self) -> "Space":
        """`state_space`, but with NumPy arrays where concrete: device arrays are slow to make."""

    def _system(self) -> System:
        """What is filtered and simulated. A family with no stationary law sets its `initial`."""
        return self._space()._system()

    def _built(self) -> "Model":
        """The model itself, or the one that it stands for."""
        return self

    def _completed(self, params: Array, scale: Array) -> Array:
        """All parameters from the first few, for series of this spread."""
        return params

    def _starts_itself(self) -> bool:
        """Whether a search needs none of this model's values, though it has no `_structure`."""
        return False

    def _shown(self) -> "Model":
        """What users get as a fit's model."""
        return self

    def _with_mean(self, mean: Array | None) -> Self:
        """The same model with this mean, of shape (d,). None removes a field `mean`."""
        if mean is None and getattr(self, "mean", None) is None:
            return self
        return dataclasses.replace(self, mean=mean)  # type: ignore[call-arg]

    def _with_drift(self) -> "Model":
        """A cointegrated model with a drift of its own, which `trend=True` asks for."""
        return self

    # The names.

    @abc.abstractmethod
    def _blocks(self) -> list[Block]:
        """The parameters in order, as pairs of names and flat values."""

    @abc.abstractmethod
    def _from_blocks(self, blocks: list[Array]) -> Self:
        """A model of this structure from values laid out as in `_blocks`."""

    def _title(self) -> str:
        return type(self).__name__

    def _state_names(self) -> list[str]:
        return [f"x{i}" for i in range(len(self._system().dynamics))]

    def _components(self) -> dict[str, "Model"]:
        """The parts of a sum, by name."""
        return {}

    def _can_be_term(self) -> bool:
        """Whether it can be added to another, or integrated: its law holds from any start."""
        system = self._system()
        return system.delays is None and (system.initial is None or system.flat is not None)

    def _root_causes(self, tolerance: float) -> list[str]:
        """Roots that cancel or are mirrored, to within this fraction of their rates of decay."""
        space = self._space()
        a, w, c = space._matrices()
        causes = roots.hidden_modes(a, w, c, space._continuous, tolerance)
        if space._continuous:
            causes += roots.all_pass_factors(
                np.asarray(self.poles), self._zeros_if_any(), tolerance
            )
        return list(dict.fromkeys(causes))

    def _zeros_if_any(self) -> np.ndarray:
        try:
            return np.asarray(self.zeros)
        except ValueError:  # the transfer function is singular everywhere
            return np.empty(0, dtype=complex)

    # The coordinates and the start values.

    def _coordinates(self, rates: Rates) -> Coordinates | None:
        """None if the parameters themselves are to be searched."""
        return None

    def _oscillates(self) -> bool:
        """Whether some model of this structure does, in continuous time."""
        system = self._system()
        return system.continuous and len(system.dynamics) > 1

    def _proposals(self, site: Site) -> Proposals:
        """Propose the starts of the wide search."""
        return scatter(site, site.guesses)

    # The orders, for a family that `fit` knows by a keyword.

    def _structure(self) -> "Structure | None":
        return None

    @classmethod
    def _keywords(cls, order: Order) -> Keywords:
        """How `fit` is asked for this order."""
        raise NotImplementedError

    @classmethod
    def _example(cls, order: Order, columns: int) -> "Model":
        """Some valid model of this order for so many series, without a mean."""
        raise NotImplementedError

    def _raised(self, order: Order, step: float) -> Iterator["Model"]:
        """This process in the next higher `order`, as starts for data `step` apart."""
        return iter(())

    # The saved form.

    def _saved(self) -> Record:
        """The keywords of the constructor, which are a stored format."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    # What follows from these.

    def state_space(self) -> "Space":
        """The same process as a linear state space model."""
        return jax.tree.map(jnp.asarray, self._space())

    @property
    def params(self) -> Float[Array, " k"]:
        """All parameters as one vector, in the order of `param_names`."""
        values = [value for _, value in to_host(self)._blocks()]
        return jnp.asarray(backend(values).concatenate(values))

    @property
    def param_names(self) -> list[str]:
        """The names of the entries of `params`."""
        return [name for names, _ in to_host(self)._blocks() for name in names]

    def with_params(self, params: ArrayLike) -> Self:
        """A model of the same structure with other parameters, of shape (k,).

        >>> cj.CARMA([0.5], [1.0]).with_params([2.0, 3.0])
        CARMA(ar=[2], ma=[3])
        """
        if isinstance(params, Mapping):
            raise TypeError(f"params must be a vector in the order {self.param_names}, not a dict")
        labels = list(getattr(params, "keys", list)())
        if labels and all(isinstance(x, str) for x in labels) and labels != self.param_names:
            raise ValueError(f"params has the labels {labels}; the model has {self.param_names}")
        sizes = [len(names) for names, _ in to_host(self)._blocks()]
        vector = as_finite(params, "params", (sum(sizes),))
        ends = np.cumsum(sizes)
        return self._from_blocks([vector[end - size : end] for size, end in zip(sizes, ends)])

    def autocovariance(self, lags: ArrayLike) -> Float[Array, "..."]:
        """Cov(Y(t + h), Y(t)) = C exp(A h) P C' at each lag h, where P = Cov(X).

        The result has the shape of `lags`, followed by (d, d) for d > 1 series.

        >>> round(float(cj.CARMA([0.6, 2.0], [1.0, 0.5]).autocovariance(0.0)), 6)
        0.625
        """
        system, lags = system_of(self), as_finite(lags, "lags")
        require_whole_steps(system, lags, "lags")
        return _shaped(self._built()._autocovariance(lags.ravel()), lags)

    def _autocovariance(self, lags: Float[Array, " m"]) -> Float[Array, "m d d"]:
        return moments.autocovariance(self._system(), lags)

    def _density(self, omega: Float[Array, " m"]) -> Array:
        """(m, d, d), in continuous time; with a unit root, the pseudo-spectrum."""
        return moments.process_spectrum(self._system(), omega)

    def spectral_density(self, omega: ArrayLike, dt: ArrayLike | None = None) -> Array:
        """The spectral density at angular frequencies `omega`.

        Without `dt` it is H(iω) Σ H(iω)* / 2π, which integrates to the variance over the real
        line. With `dt`, and for a discrete model, it is the density of the samples: `omega` is in
        radians a sample, and the integral is over (-π, π). The result has the shape of `omega`;
        for d > 1 series it is complex and has two more axes (d, d). With a unit root it is the
        same formula, which has no integral; the line of an undamped cycle is left out.

        >>> round(float(cj.CARMA([1.0], [1.0]).spectral_density(0.0)), 6)
        0.159155
        """
        system, omega = system_of(self), as_finite(omega, "omega")
        if dt is None and system.continuous:
            density = self._built()._density(omega.ravel())
        else:
            step = as_step(1.0 if dt is None else dt)
            require_whole_steps(system, step, "dt")
            density = moments.sampled_spectrum(system, omega.ravel(), step)
        return _shaped(density.real if density.shape[-1] == 1 else density, omega)

    @property
    def poles(self) -> Complex[Array, " n"]:
        """The eigenvalues of A, or of F for a discrete model, the slowest first."""
        return self._space().poles

    @property
    def zeros(self) -> Complex[Array, " m"]:
        """The finite zeros of the transfer function from the driver to the output."""
        return self._space().zeros

    def __repr__(self) -> str:
        fields = ((x.name, getattr(self, x.name)) for x in dataclasses.fields(self))
        shown = ", ".join(
            f"{name}={value_text(value)}" for name, value in fields if value is not None
        )
        return f"{type(self).__name__}({shown})"


class Space(Model):
    """A model that is its own state space form."""

    _continuous: ClassVar[bool]
    mean: eqx.AbstractVar[Float[Array, " d"] | None]

    def _space(self) -> Self:
        return to_host(self)

    @abc.abstractmethod
    def _matrices(self) -> tuple[Float[Array, "n n"], Float[Array, "n n"], Float[Array, "d n"]]:
        """The dynamics, the covariance of the state's noise, and the observation."""

    def _noise_loading(self) -> Float[Array, "n m"]:
        """How a driver of unit covariance enters the state of `_system`."""
        return semidefinite_root(self._system().diffusion)

    def _driver(self) -> tuple[Float[Array, "n m"], Float[Array, "m m"]] | None:
        """B and Cov(L(1)), if the model has a Lévy driver."""
        return None


class Structure(NamedTuple):
    """A family and an order: a model without its values."""

    family: type[Model]
    order: Order

    @property
    def keywords(self) -> Keywords:
        return self.family._keywords(self.order)

    def example(self, columns: int, with_mean: bool = False) -> Model:
        return _example(self, columns, with_mean)


@cache
def _example(structure: Structure, columns: int, with_mean: bool) -> Model:
    with jax.ensure_compile_time_eval():  # it outlives any trace that first asks for it
        model = structure.family._example(structure.order, columns)
        return model._with_mean(np.zeros(columns)) if with_mean else model


def value_text(value: object) -> str:
    if is_traced(value) or not isinstance(value, jax.Array | np.ndarray):
        return repr(value)
    rows = np.asarray(value)
    return (
        f"[{', '.join(value_text(np.asarray(row)) for row in rows)}]"
        if rows.ndim
        else f"{rows:.6g}"
    )


def _shaped(matrices: Array, argument: Array) -> Array:
    size = matrices.shape[-1]
    return matrices.reshape(argument.shape + (() if size == 1 else (size, size)))


def system_of(model: object) -> System:
    """The system behind a user's `model` argument."""
    require_x64()
    if not isinstance(model, Model):
        raise TypeError(
            "model must be a carmajax model such as CARMA, MCARMA or StateSpace, "
            f"got {type(model).__name__}"
        )
    try:
        return model._system()
    except (ValueError, TypeError, IndexError) as error:
        if not _is_batch(model):
            raise
        raise ValueError(
            "model is a batch of models, as from vmap, and this takes one; map the call over it, "
            "as in jax.vmap(lambda m: cj.loglik(m, y))(model)"
        ) from error


def _is_batch(model: Model) -> bool:
    """Whether its arrays have a first axis more than a valid model's."""
    try:
        jax.tree.map(lambda x: x[0], model)._system()
    except (ValueError, TypeError, IndexError):
        return False
    return True
