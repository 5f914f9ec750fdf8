"""What the user asked to fit, whatever data it is then applied to."""

import dataclasses

import jax

from carmajax.core.types import Keywords, Optimizer, Record
from carmajax.models.base import Model, Structure


@dataclasses.dataclass(frozen=True, eq=False)
class Specification:
    structure: Structure | None  # None if only `model` gives it
    model: Model | None
    mean: bool  # whether a mean is added to the dynamics; a Parametric model keeps its own
    trend: bool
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

    @property
    def keywords(self) -> Keywords:
        """Those of `fit` that name the family, in full."""
        named = {} if self.structure is None else self.structure.keywords
        return {"order": None, "indices": None, "diagonal": False} | named

    def released_form(self) -> tuple[str, Record]:
        names = ("model", "mean", "trend", "jitter", "fixed", "method", "cov_type", "starts")
        fields = {name: getattr(self, name) for name in (*names, "optimizer", "seed", "options")}
        later = {"periods": self.periods} if self.periods else {}
        return "Specification", self.keywords | fields | later

    def template(self, columns: int) -> Model:
        """A model of the structure to fit, without the mean that the layout handles."""
        if self.structure is None:
            assert self.model is not None
            return self.model._with_mean(None)
        return self.structure.example(
            columns if self.model is None else len(self.model._system().mean)
        )


def _flatten(spec: Specification) -> tuple[tuple, tuple]:
    settings = vars(spec) | {name: tuple(getattr(spec, name).items()) for name in _MAPPINGS}
    return (settings.pop("model"),), tuple(settings.items())


def _unflatten(settings: tuple, children: tuple) -> Specification:
    fields: Keywords = {name: dict(x) if name in _MAPPINGS else x for name, x in settings}
    return Specification(model=children[0], **fields)


# A compiled fit takes the start values as an input, and is compiled for all else.
_MAPPINGS = ("fixed", "options")
jax.tree_util.register_pytree_node(Specification, _flatten, _unflatten)
