"""The sum that `components=` asks for."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from carmajax.core.arrays import is_traced
from carmajax.core.validation import as_choice
from carmajax.models.base import Model
from carmajax.models.carma import forms
from carmajax.models.carma.model import CARMA
from carmajax.models.sums.matern import Matern
from carmajax.models.sums.model import Sum
from carmajax.models.sums.seasonal import Seasonal
from carmajax.models.sums.terms import Cycle, Integrated, RandomWalk

# Each is the name of a usual part, an order (p, q) or a model.
Components = Sequence[object] | Mapping[str, object]

_KINDS: dict[str, Callable[[], Model]] = {
    "drw": lambda: CARMA([1.0], [1.0]),
    "oscillator": lambda: CARMA([2.0, 1.0], [1.0]),
    "matern32": lambda: Matern(1.5, 1.0, 1.0),
    "matern52": lambda: Matern(2.5, 1.0, 1.0),
    "cycle": lambda: Cycle(1.0, 1.0),
    "random_walk": lambda: RandomWalk(1.0),
    "integrated": lambda: Integrated(RandomWalk(1.0)),
}


def _term(component: object) -> tuple[str, Model]:
    """Its default name, and a model of its structure."""
    if isinstance(component, Model):
        name = type(component).__name__.lower()
        return name.replace("randomwalk", "random_walk"), component
    if isinstance(component, str):
        return component, _KINDS[as_choice(component, "each of components", _KINDS)]()
    if not isinstance(component, tuple | list) or len(component) != 2:
        raise TypeError(
            f"each of components must be one of {', '.join(map(repr, _KINDS))}, an order (p, q) "
            f"or a model; got {component!r}"
        )
    return "carma", CARMA(*forms.example(forms.as_order(component)))


def _has_values(component: object) -> bool:
    """A season is always given as a model, for its period."""
    if isinstance(component, Seasonal):
        return is_traced(component) or bool(np.any(np.asarray(component.sd) != 1))
    return isinstance(component, Model)


def named_sum(components: object) -> tuple[Sum, bool]:
    """The sum, and whether any of its values are the user's. Repeated names are numbered."""
    if isinstance(components, Mapping):
        given, parts = list(components.values()), {k: _term(x)[1] for k, x in components.items()}
    elif isinstance(components, list | tuple):
        given, parts, counts = list(components), {}, Counter[str]()
        for name, model in map(_term, given):
            parts[f"{name}[{counts[name]}]" if counts[name] else name] = model
            counts[name] += 1
    else:
        raise TypeError(
            f"components must be a list like ['drw', 'oscillator'], or a dict; got {components!r}"
        )
    if not parts:
        raise ValueError("components is empty; name at least one")
    return Sum(parts), any(map(_has_values, given))
