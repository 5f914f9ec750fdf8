"""The public surface: the names, their signatures and their documented attributes."""

import importlib
import inspect
import re

import carmajax as cj

# Types that are returned and never constructed, so have no name in the package.
RESULTS = [
    "results.identifiability.Identifiability",
    "results.predictions.forecast.Forecast",
    "results.posterior.prediction.MixedPrediction",
    "results.predictions.backtest.Backtest",
    "api.likelihood.Filtered",
    "results.views.states.States",
    "results.catalogue.result.CatalogueFits",
    "results.ranks.RankSelection",
    "results.wald.Derived",
    "results.diagnostics.Diagnostics",
    "inference.whiteness.Verdict",
    "likelihood.whittle.Periodogram",
    "results.drivers.Increments",
    "results.drivers.DriverFit",
    "estimators.methods.robust.autoregression.RobustAR",
    "svarma.results.bootstrap.SVARMABootstrap",
    "svarma.results.diagnostics.ShockTests",
    "svarma.results.history.History",
    "svarma.results.study.StructuralStudy",
    "results.study.Comparison",
    "files.table.Table",
]
MODULES = {"levy": cj.levy, "priors": cj.priors}
_RETURNED = {
    "Posterior",
    "Bootstrap",
    "Fit",
    "Fits",
    "Prediction",
    "Selection",
    "Study",
    "SVARMAFit",
}


def signature(function):
    """The parameters without their annotations."""
    parameters = [
        parameter.replace(annotation=parameter.empty)
        for parameter in inspect.signature(function).parameters.values()
        if parameter.name not in ("self", "cls")
    ]
    return str(inspect.Signature(parameters))


def members(kind):
    """The public methods and properties that the package defines on a class."""
    for name in dir(kind):
        owner = next((base for base in kind.__mro__ if name in vars(base)), object)
        member = inspect.getattr_static(kind, name, None)
        if name.startswith("_") or not owner.__module__.startswith("carmajax"):
            continue
        if isinstance(member, property) or type(member).__name__ == "cached_property":
            yield name, inspect.getdoc(getattr(kind, name))
        elif inspect.isroutine(getattr(kind, name)):
            method = getattr(kind, name)
            yield name + signature(method), inspect.getdoc(method)


def entries():
    """Each public object as (heading, docstring, members)."""
    named = {name: getattr(cj, name) for name in cj.__all__ if name not in MODULES}
    for title, module in MODULES.items():
        named |= {f"{title}.{name}": getattr(module, name) for name in module.__all__}
    for name, item in sorted(named.items(), key=lambda pair: ("." in pair[0], pair[0].lower())):
        heading = f"cj.{name}" + ("" if name in _RETURNED else signature(item))
        yield heading, inspect.getdoc(item), list(members(item)) if inspect.isclass(item) else []
    for path in RESULTS:
        module, name = path.rsplit(".", 1)
        item = getattr(importlib.import_module(f"carmajax.{module}"), name)
        yield name, inspect.getdoc(item), list(members(item))


def surface():
    """One line for each public name, with its signature, and for each documented attribute."""
    lines = []
    for heading, docstring, own in entries():
        listed = re.findall(r"\n {4}([\w, ]+): ", docstring.partition("Attributes:")[2])
        names = [name for line in listed for name in line.split(", ")] + [name for name, _ in own]
        lines += [
            heading,
            *(f"{heading.partition('(')[0]}.{name}" for name in dict.fromkeys(names)),
        ]
    return lines
