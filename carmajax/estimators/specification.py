"""What the user asked to fit, whatever data it is then applied to."""

import dataclasses
from functools import cache

import jax
import numpy as np

from carmajax.core.fingerprints import fingerprinted
from carmajax.core.types import Keywords, Optimizer, Record
from carmajax.models.base import Model, Structure
from carmajax.models.lagged.model import Lagged
from carmajax.models.panel.model import Panel
from carmajax.models.several.cointegrated import Cointegrated
from carmajax.models.several.correlated import widened
from carmajax.models.sums.model import Sum
from carmajax.models.system import require_columns
from carmajax.models.wrappers.classes import Classed
from carmajax.models.wrappers.factors import Factors
from carmajax.models.wrappers.forced import Forced, require_receptive
from carmajax.models.wrappers.noise import Noisy
from carmajax.simulation.driver import Driver

# The fields that version 3 of saved fits added.
LATER = ("initial", "lags", "random_mean", "grouped", "blank")

# The fields that add to the model, as they are for the model alone.
NOTHING_ADDED: Keywords = {"factors": None, "cointegration": None, "drift": False}
NOTHING_ADDED |= {"full_jitter": False, "inputs": (), "response": 0}
NOTHING_ADDED |= {"slopes": (), "classes": ()}

# The methods that take unit roots, averages, lags and panels.
EXACT_METHODS = ("qml", "reml", "weighted", "non_gaussian")

# Beyond these, compiling and searching take hours.
MOST_STATES, _MOST_PARAMETERS = 30, 200


def require_searchable(count: int, what: str = "states", limit: int = MOST_STATES) -> None:
    if count > limit:
        raise ValueError(
            f"the model would have {count} {what}, over the limit of {limit} for a search; choose "
            "a lower order or fewer series (fit_many fits them one by one), or start from model="
        )


@cache
def _searchable(structure: Structure, columns: int) -> Model:
    require_searchable(max(*structure.order, columns), "states or more")
    model = structure.example(columns)
    with jax.ensure_compile_time_eval():
        require_searchable(len(model._system().dynamics))
    require_searchable(len(model.param_names), "parameters", _MOST_PARAMETERS)
    return model


@fingerprinted("Specification")
@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    structure: Structure | None  # None if only `model` gives it
    model: Model | None
    mean: bool  # whether a mean is added to the dynamics; a Parametric model keeps its own
    trend: int  # its degree, or for none or a line False or True, as stored forms have it
    jitter: bool
    fixed: dict[str, float]
    method: str
    cov_type: str
    starts: int | None
    optimizer: Optimizer | None
    seed: int
    options: Keywords
    periods: tuple[float, float] | None = None
    unfolded: bool = False  # whether periods below the limit of a grid near the times are allowed

    initial: str = "stationary"
    lags: tuple[float, float] | None = None
    random_mean: bool = False
    grouped: bool = False  # whether the data are a panel
    blank: bool = False  # whether `model` gives only the structure, and no start values
    driver: Driver | str | None = None  # the law to keep with the fit, or the family of one to fit

    # These add to the model. That of a saved fit has all its parts, so they are not stored.
    widens: bool = False  # whether `model` has parts of one series, to be copied for each
    factors: int | None = None
    cointegration: int | None = None
    drift: bool = False  # whether `trend` was asked for beside cointegration
    full_jitter: bool = False
    inputs: tuple[str, ...] = ()
    response: int = 0  # the order of the inputs' own response
    slopes: tuple[str, ...] = ()  # those that vary between members
    classes: tuple[tuple[str, int], ...] = ()  # of noise, each with its series

    @property
    def start(self) -> str:
        """The filter's `initial`. A panel's free start has parameters, and is the model's."""
        return "stationary" if self.grouped and self.initial == "free" else self.initial

    @property
    def reads_first_rows(self) -> bool:
        """Whether rows that are conditioned on still tell of random means; see `first_rows`."""
        return self.random_mean and self.initial == "conditional"

    @property
    def keywords(self) -> Keywords:
        """Those of `fit` that name the family, in full."""
        named = {} if self.structure is None else self.structure.keywords
        return {"order": None, "indices": None, "diagonal": False} | named

    def fingerprint_fields(self) -> Record:
        names = ("model", "mean", "trend", "jitter", "fixed", "method", "cov_type", "starts")
        fields = {name: getattr(self, name) for name in (*names, "optimizer", "seed", "options")}
        later = {name: getattr(self, name) for name in ("periods", "driver", *LATER)}
        later = {name: x for name, x in later.items() if x and x != "stationary"}
        return self.keywords | fields | later | self.added

    @property
    def added(self) -> Keywords:
        """Those of the fields that add to the model which are in use."""
        fields = {name: getattr(self, name) for name in NOTHING_ADDED}
        return {name: x for name, x in fields.items() if x != NOTHING_ADDED[name]}

    def template(self, columns: int) -> Model:
        """A model of the structure to fit, without the mean that the layout handles."""
        model, free = self.process(columns), self.start != self.initial
        if not (self.lags or self.random_mean or free or self.added):
            return model
        with jax.ensure_compile_time_eval():
            system = model._system()
            # A loaded fit's model has all its parts already.
            if any(
                x is not None for x in (system.delays, system.between, system.start, system.varying)
            ):
                return model
            if self.lags:
                if self.grouped:
                    raise ValueError("lags cannot be combined with group")
                return Lagged(model, np.zeros(columns - 1))
            if self.factors:
                if len(system.mean) != self.factors:
                    raise ValueError(
                        f"factors={self.factors} needs a model of so many series, but this one "
                        f"describes {len(system.mean)}; give components="
                    )
                model = Factors(model, np.ones((columns - self.factors, self.factors)))
            require_columns(model._system(), columns)
            if self.inputs:
                response = (
                    np.tile(np.poly(-np.ones(self.response))[1:], (columns, 1))
                    if self.response
                    else None
                )
                require_receptive(model._system(), bool(self.response))
                model = Forced(model, self.inputs, np.zeros((len(self.inputs), columns)), response)
            if self.full_jitter:
                model = Noisy(model, np.eye(columns))
            if self.classes:
                model = Classed(model, *zip(*self.classes), np.ones(len(self.classes)))  # type: ignore[call-arg]
            if not ((effects := self.random_mean + len(self.slopes)) or free):
                return model
            mean, cov = (np.zeros(columns), np.eye(columns)) if free else (None, None)
            between = np.eye(columns * effects) if effects else None
            return Panel(model, between, mean, cov, slopes=self.slopes)

    def process(self, columns: int) -> Model:
        """`template`, without the parameters of lags, loadings, inputs, noise and panels."""
        if self.factors and self.factors >= columns:
            raise ValueError(
                f"factors={self.factors} is too high for {columns} series: there must be fewer "
                "factors than series; leave it out for a full covariance"
            )
        columns = 1 if self.lags else self.factors or columns
        if self.structure is None:
            return self._composed(columns)
        if self.model is None:
            return _searchable(self.structure, columns)
        return self.structure.example(len(self.model._system().mean))

    def _composed(self, columns: int) -> Model:
        model = None if self.model is None else self.model._with_mean(None)
        if model is not None and self.widens and columns > 1:
            require_searchable(columns * len(model._system().dynamics))
            model = widened(model, columns)
        if self.cointegration is not None:
            require_searchable(columns)
            trends = Cointegrated._blank(columns, self.cointegration)
            if model is not None and "trends" in model._components():
                raise ValueError('the cointegrated part is named "trends"; rename that component')
            model = trends if model is None else Sum({"trends": trends} | model._components())
        assert model is not None
        return model._with_drift() if self.drift else model


def _flatten(spec: Specification) -> tuple[tuple, tuple]:
    settings = vars(spec) | {name: tuple(getattr(spec, name).items()) for name in _MAPPINGS}
    return (settings.pop("model"),), tuple(settings.items())


def _unflatten(settings: tuple, children: tuple) -> Specification:
    fields: Keywords = {name: dict(x) if name in _MAPPINGS else x for name, x in settings}
    return Specification(model=children[0], **fields)


# A compiled fit takes the start values as an input, and is compiled for all else.
_MAPPINGS = ("fixed", "options")
jax.tree_util.register_pytree_node(Specification, _flatten, _unflatten)
