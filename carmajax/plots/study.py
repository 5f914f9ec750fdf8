"""The distributions of a study's estimates."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib import pyplot as plt
from matplotlib.artist import Artist

from carmajax.core.types import Axes, AxesLike, Figure
from carmajax.plots.canvas import figure_of, legend_below, listed

_COLUMNS = 4


class Distribution(NamedTuple):
    """One method's estimates of k parameters."""

    names: list[str]
    free: Bool[np.ndarray, " k"]
    estimates: Float[np.ndarray, "r k"]  # of the fits that converged
    truth: Float[np.ndarray, " k"]
    bound: Float[np.ndarray, " k"]
    failures: int


def _axes(ax: AxesLike | None, count: int) -> tuple[Figure, list[Axes]]:
    if ax is not None:
        axes = listed(ax)
        if len(axes) < count:
            raise ValueError(f"ax must hold {count} Axes, one for each parameter; got {len(axes)}")
        return figure_of(axes[0]), axes

    rows = -(-count // _COLUMNS)
    columns = -(-count // rows)
    size = (max(3.0 * columns, 6.0), 2.3 * rows + 1.0)
    figure, grid = plt.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for unused in grid.ravel()[count:]:
        unused.remove()
    return figure, list(grid.ravel())


def _window(samples: list[np.ndarray], truth: float) -> tuple[float, float]:
    """A range that holds the truth and the bulk of each sample, whatever a few wild fits do."""
    ends = [truth] if np.isfinite(truth) else []
    for values in filter(len, samples):
        low, high = np.quantile(values, [0.25, 0.75])
        reach = 4 * (high - low)
        ends += [max(values.min(), low - reach), min(values.max(), high + reach)]
    low, high = min(ends, default=0.0), max(ends, default=0.0)
    margin = 0.05 * (high - low or abs(low) or 1.0)
    return low - margin, high + margin


def _panel(
    ax: Axes, name: str, studies: Mapping[str, Distribution], handles: dict[str, Artist]
) -> None:
    places = {k: x.names.index(name) for k, x in studies.items() if name in x.names}
    samples = {k: studies[k].estimates[:, j] for k, j in places.items()}
    truths = [(studies[k].truth[j], studies[k].bound[j]) for k, j in places.items()]
    truth, bound = next((x for x in truths if np.isfinite(x[0])), truths[0])
    low, high = _window(list(samples.values()), truth)
    edges = np.linspace(
        low, high, int(np.clip(1.5 * max(map(len, samples.values())) ** 0.5, 8, 50))
    )
    outside = 0
    for label, values in samples.items():
        counts = np.histogram(values, edges)[0]
        outside += len(values) - counts.sum()
        density = counts / (max(len(values), 1) * np.diff(edges))
        text = f"{label} ({studies[label].failures} failed)"
        colour = f"C{list(studies).index(label)}"
        handles[text] = ax.stairs(density, edges, fill=True, alpha=0.5, color=colour)
    if np.isfinite(truth):
        handles["true value"] = ax.axvline(truth, color="black", linewidth=1.2)
    if np.isfinite(bound):
        grid = np.linspace(low, high, 400)
        normal = np.exp(-0.5 * ((grid - truth) / bound) ** 2) / (bound * np.sqrt(2 * np.pi))
        (handles["Cramér-Rao bound"],) = ax.plot(grid, normal, "k--", linewidth=1)
    ax.set_xlabel(name + f" ({outside} outside)" * bool(outside), parse_math=False)
    ax.set_ylabel("density")
    ax.locator_params(nbins=4)


def plot_studies(studies: Mapping[str, Distribution], title: str, ax: AxesLike | None) -> Figure:
    """One panel for each parameter that is free in any of the studies."""
    names = dict.fromkeys(
        name for x in studies.values() for name, free in zip(x.names, x.free) if free
    )
    figure, axes = _axes(ax, len(names))
    handles: dict[str, Artist] = {}
    for panel, name in zip(axes, names):
        _panel(panel, name, studies, handles)
    # Blank labels first, because matplotlib would hide one that starts with an underscore.
    entries = (list(handles.values()), [" "] * len(handles))
    if ax is None:
        figure.suptitle(title)
        legend = figure.legend(*entries, loc="outside lower center", ncols=4, frameon=False)
    else:
        legend = legend_below(axes[0], *entries)
    for text, label in zip(legend.get_texts(), handles):
        text.set(text=label, parse_math=False)
    return figure
