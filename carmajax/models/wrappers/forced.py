"""A process plus the response to known inputs."""

import dataclasses
import re
from collections.abc import Callable, Sequence
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from carmajax.core.arrays import backend, to_host
from carmajax.core.compiled import static
from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Array, ArrayLike
from carmajax.core.validation import as_finite
from carmajax.linalg.small import block_diagonal
from carmajax.models.base import Model
from carmajax.models.cadence import Rates, Units
from carmajax.models.carma.coordinates import CARMACoordinates
from carmajax.models.carma.model import CARMA
from carmajax.models.parameters import Block, as_mean, column_names
from carmajax.models.sketch import Sketch
from carmajax.models.starts.proposals import Proposal, Proposals, Site
from carmajax.models.sums.terms import term_coordinates
from carmajax.models.system import Response, System
from carmajax.models.wrappers.base import Wrapper, Wrapping, series_count
from carmajax.models.wrappers.pilot import pilot, smoothed_inputs


def _receiver(system: System) -> tuple[System, bool]:
    """Return the part that inputs enter, which is the first, and whether it integrates them."""
    if not system.parts:
        return system, system.unit_roots > 0
    return system.part(system.parts[0]), system.parts[0].wanders


def _solved(matrix: Array, values: Array) -> Array:
    return values / matrix if len(matrix) == 1 else backend(matrix).linalg.solve(matrix, values)


def _reach(system: System, integrates: bool) -> Float[Array, "d k"]:
    """Return the final response to a lasting push on each state, or else its rate."""
    return system.observation if integrates else -_solved(system.dynamics.T, system.observation.T).T


def _through(system: System, integrates: bool, gain: Float[Array, "q d"]) -> Response:
    """Return the response to inputs that enter as the driver does."""
    xp, reach = backend(system, gain), _reach(system, integrates)
    cross = system.diffusion @ reach.T
    spread = reach @ cross
    # A term that the search has not yet put to use has no driver.
    spread = xp.where(spread.trace() > 0, spread, np.eye(len(spread)))
    return Response(system.dynamics, cross @ _solved(spread, gain.T), system.observation)


def _forced(system: System, responses: Sequence[System], gain: Float[Array, "q d"]) -> System:
    """With the response through each series' entry of `responses`, or else through the process."""
    if not responses:
        return dataclasses.replace(system, response=_through(*_receiver(system), gain))
    dynamics, entries, observations = zip(
        *(_through(x, False, gain[:, j : j + 1]) for j, x in enumerate(responses))
    )
    entry = backend(entries).concatenate(entries)
    response = Response(block_diagonal(dynamics), entry, block_diagonal(observations))
    return dataclasses.replace(system, response=response)


def require_receptive(system: System, has_response: bool) -> None:
    """Refuse a process whose driver does not reach each series as the inputs would have to."""
    if not system.continuous or system.delays is not None:
        raise ValueError("inputs need a model in continuous time, and take no lags")
    if has_response:
        return
    receiver, integrates = _receiver(system)
    try:
        reach = _reach(receiver, integrates)
        spread = reach @ receiver.diffusion @ reach.T
        sizes = np.sqrt(spread.diagonal()) + 1e-150
        is_reached = np.linalg.eigvalsh(spread / sizes[:, None] / sizes[None])[0] > 1e-13
    except np.linalg.LinAlgError:
        is_reached = False
    if not is_reached:
        raise ValueError(
            "inputs enter a model, or the first component of a sum, as its driver does, and this "
            "one's driver has no lasting effect on each series, as in an undamped cycle, an "
            "integrated walk or factors; give them their own response, by cj.Inputs(inputs, "
            "response=1)"
        )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ForcedCoordinates(Wrapping):
    """Its own are those of each series' response, if there is one, and the gains over `sizes`."""

    response: CARMACoordinates | None
    sizes: Float[Array, " q"]
    rate: Float[Array, ""]  # of the pilot's response
    series: int = static()
    wanders: bool = static()
    integrates: bool = static()  # a gain is then a rate of change
    numerator: tuple[int, ...] = static()  # the process's parameters whose signs the inputs tell

    order = property(lambda self: 0 if self.response is None else self.response.p)

    @property
    def has_rivals(self) -> bool:  # type: ignore[override]
        """The pilot has chosen the response, and the seeds cover a process with one rate."""
        return self.inner.has_rivals or (bool(self.inner.simpler_order) and self.inner.size > 2)

    @property
    def non_negative(self) -> np.ndarray:
        is_response = np.arange(len(self.usual)) < self.order * self.series
        is_signed = np.isin(np.arange(self.inner.size), self.numerator[1:])
        return np.append(self.inner.non_negative & ~is_signed, is_response)

    def _pieces(self, added: Array) -> tuple[list[Array], Array]:
        """The size of each response is one, which is a last coordinate of zero."""
        count = self.order * self.series
        rows = backend(added).pad(added[:count].reshape(self.series, self.order), ((0, 0), (0, 1)))
        return list(rows) if count else [], added[count:].reshape(-1, self.series)

    def _gain_units(self, units: Units) -> Array:
        return self.sizes[:, None] * units.scale[None] / (units.time if self.integrates else 1.0)

    def wrapped(self, system: System, added: Array, units: Units) -> System:
        rows, gains = self._pieces(added)
        responses = [self.response.system(z, units) for z in rows if self.response]
        return _forced(system, responses, gains * self.sizes[:, None])

    def own_params(self, added: Array, units: Units) -> Array:
        rows, gains = self._pieces(added)
        pieces = [self.response.params(z, units)[:-1] for z in rows if self.response]
        pieces.append((gains * self._gain_units(units)).ravel())
        return backend(pieces).concatenate(pieces)

    def own_coordinates(self, params: Array, units: Units) -> Array:
        (rows, gains), size = self._pieces(params), np.eye(self.order + 1)[-1]
        pieces = [self.response.locate(x + size, units)[:-1] for x in rows if self.response]
        pieces.append((gains / self._gain_units(units)).ravel())
        return backend(pieces).concatenate(pieces)

    def penalty(self, z: Float[Array, " k"]) -> Float[Array, ""] | float:
        rows = self._pieces(self.split(z)[1])[0]
        return super().penalty(z) + sum(self.response.penalty(x) for x in rows if self.response)

    def canonical(self, z: Array, units: Units) -> Array:
        """A mirror image has the same spectrum, but may answer the inputs in another way."""
        mirrored = super().canonical(z, units)
        if self.response is not None or np.array_equal(mirrored, z):
            return mirrored
        wanted = self._moments(z, units)
        for candidate in (mirrored, self._with_zeros_of(z, mirrored, units)):
            if np.allclose(self._moments(candidate, units), wanted, 1e-6, 1e-9 * abs(wanted).max()):
                return candidate
        return z

    def _with_zeros_of(self, z: Array, other: Array, units: Units) -> Array:
        """Return `other` with the numerator of z, whose b0 is made positive."""
        if not (places := list(self.numerator)):
            return z
        original, params = (np.array(self.params(x, units)) for x in (z, other))
        params[places] = original[places] * np.copysign(1.0, original[places[0]])
        return self.locate(params, units)

    def _moments(self, z: Array, units: Units) -> np.ndarray:
        """The derivatives of the impulse response at zero, which determine it."""
        assert (response := self.system(z, units).response) is not None
        powers = (
            np.linalg.matrix_power(response.dynamics, k) for k in range(2 * len(response.dynamics))
        )
        return np.array([response.observation @ x @ response.entry for x in powers])

    def started(self, sketch: Callable[[], Sketch]) -> Self:
        rate, gains, sizes = pilot(sketch(), self.wanders, self.integrates)
        first_response: Array = np.zeros(0)
        if self.response is not None:  # any further poles are faster, and so add little delay
            poles = -rate * 5.0 ** np.arange(self.order) + 0j
            first_response = self.response.point(poles, np.ones(1))[:-1]
        usual = np.append(np.tile(first_response, self.series), gains / sizes[:, None])
        return dataclasses.replace(self, usual=usual, sizes=sizes, rate=np.asarray(rate))

    def explained(self, sketch: Callable[[], Sketch]) -> Array:
        gains = self._pieces(self.usual)[1] * self.sizes[:, None]
        return smoothed_inputs(sketch(), float(self.rate)) @ gains

    def inner_sketch(self, sketch: Sketch) -> Sketch:
        values = (sketch.values - self.explained(lambda: sketch)) * sketch.seen
        return dataclasses.replace(sketch, values=values)


def _numerator(names: list[str]) -> list[int]:
    """Return the places of b0, b1, ... of a CARMA with zeros, or of a sum that begins with one."""
    prefix = names[0].removesuffix("a1")
    places = [i for i, x in enumerate(names) if re.fullmatch(re.escape(prefix) + r"b\d+", x)]
    return places if len(places) > 1 else []


def _mirrors(ma: np.ndarray) -> list[np.ndarray]:
    """Return it with each real zero or pair mirrored, and with all of them."""
    zeros = np.roots(ma[::-1])
    chosen = [np.isclose(zeros.real, x.real) for x in zeros[zeros.imag >= 0]]
    moved = (np.where(x, -zeros.conj(), zeros) for x in chosen + [True] * (len(chosen) > 1))
    return [ma[-1] * np.poly(x).real[::-1] for x in moved if len(zeros) == len(ma) - 1]


@fingerprinted("Forced", "process names gain response mean")
class Forced(Wrapper):
    """The response is the transfer function of the process, or 1 / a(z), scaled to the `gain`."""

    process: Model
    names: tuple[str, ...] = eqx.field(static=True)
    gain: Float[Array, "q d"]
    response: Float[Array, "d p"] | None  # the coefficients of each series' own a(z)
    mean: Float[Array, " d"] | None

    def __init__(
        self,
        process: Model,
        names: Sequence[str],
        gain: ArrayLike,
        response: ArrayLike | None = None,
        mean: ArrayLike | None = None,
    ) -> None:
        self.process, self.names, size = process, tuple(names), series_count(process)
        self.gain = jnp.asarray(as_finite(gain, "gain", (len(names), size)))
        coefficients = None if response is None else as_finite(response, "response", (size, None))
        self.response = None if coefficients is None else jnp.asarray(coefficients)
        self.mean = as_mean(mean, size)
        try:
            self._responses()
        except ValueError as error:
            raise ValueError(f"response must be the ar of a CARMA model: {error}") from error

    __repr__ = Model.__repr__

    def _responses(self) -> list[CARMA]:
        return [] if self.response is None else [CARMA(x, [1.0]) for x in to_host(self.response)]

    def _system(self) -> System:
        gain, mean = to_host((self.gain, self.mean))
        responses = [x._system() for x in self._responses()]
        return to_host(_forced(self.process._system().with_mean(mean), responses, gain))

    def _own_blocks(self) -> list[Block]:
        size = self.gain.shape[1]
        names = [x for name in self.names for x in column_names(f"gain[{name}]", size)]
        if self.response is None:
            return [(names, self.gain.ravel())]
        powers = range(1, 1 + self.response.shape[1])
        response_names = [f"{x}.a{k}" for x in column_names("response", size) for k in powers]
        return [(response_names, self.response.ravel()), (names, self.gain.ravel())]

    def _own_fields(self, blocks: list[Array]) -> dict[str, Array]:
        if self.response is None:
            return {"gain": blocks[0].reshape(self.gain.shape)}
        response = blocks[0].reshape(self.response.shape)
        return {"response": response, "gain": blocks[1].reshape(self.gain.shape)}

    def _coordinates(self, rates: Rates) -> ForcedCoordinates:
        system, responses = self.process._system(), self._responses()
        names = self.process.param_names
        return ForcedCoordinates(
            term_coordinates(self.process, rates),
            np.zeros(sum(len(x[0]) for x in self._own_blocks())),
            responses[0]._coordinates(rates) if responses else None,
            np.ones(len(self.names)),
            np.ones(()),
            self.gain.shape[1],
            system.unit_roots > 0,
            not responses and _receiver(system)[1],
            () if responses else tuple(_numerator(names)),
        )

    def _proposals(self, site: Site) -> Proposals:
        """A family's own starts are minimum-phase, so the best are tried with zeros mirrored."""
        searched = yield from self.process._proposals(site)
        if self.response is None and (places := _numerator(self.process.param_names)):
            top, starts = searched.site, []
            size, units = top.coordinates.size, Units(np.ones(()), np.zeros(1), np.ones(1))
            for z in (x.z.copy() for x in top.optima[:2]):
                z[size : size + self.gain.size] = 0.0
                params = np.array(top.coordinates.params(z[:size], units))
                for mirror in _mirrors(params[places]):
                    params[places] = mirror
                    starts.append(top.start(top.coordinates.locate(params, units), z))
            yield Proposal(top, starts)
        return searched

    def _title(self) -> str:
        return f"{self.process._title()} with inputs"
