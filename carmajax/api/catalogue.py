"""What `fit_many` and `carmajax batch` do with a long table."""

import os
from pathlib import Path

import jax

from carmajax.api.arguments import on_clock, specify
from carmajax.api.selection import carma_orders
from carmajax.batch.engine import Execution
from carmajax.core.types import FilePath, Keywords
from carmajax.core.validation import as_choice, as_flag, as_step
from carmajax.data.inputs import UNIT_STEP
from carmajax.data.labelled.units import DAYS, as_time_unit
from carmajax.files.catalogue import columns, sources
from carmajax.files.catalogue.faults import Checks
from carmajax.files.catalogue.output import SUFFIXES
from carmajax.files.reading import Request
from carmajax.inference.criteria import CRITERIA
from carmajax.results.catalogue import stream
from carmajax.results.catalogue.objects import Recipe
from carmajax.results.catalogue.result import CatalogueFits


def _places(out: FilePath | None, checkpoint: FilePath | None) -> tuple[Path | None, Path | None]:
    """The file of the results, and the folder of their parts."""
    if not all(isinstance(x, str | os.PathLike | None) for x in (out, checkpoint)):
        raise TypeError("out and checkpoint must be paths")
    target, folder = (
        None if x is None else Path(x).expanduser().resolve() for x in (out, checkpoint)
    )
    if target and (
        target.suffix.lower() not in SUFFIXES or target.is_dir() or not target.parent.is_dir()
    ):
        raise ValueError(f"out must be a .parquet or .csv file in a folder that exists, got {out}")
    return target, folder or (target and target.with_name(f"{target.name}.parts"))


def fit_catalogue(
    source: object,
    request: Request,
    execution: Execution,
    keywords: Keywords,
    *,
    out: FilePath | None,
    features: bool,
    max_order: int | tuple[int, int] | None,
    criterion: str | None,
    dt: object,
    time_unit: str | None,
) -> CatalogueFits:
    """`keywords` are those of `specify`."""
    columns.require_arrow()
    import pyarrow as pa

    if jax.process_count() > 1:
        raise ValueError("by= does not share its work through jax.distributed; give executor=")
    orders = None if max_order is None else carma_orders(max_order)
    given = [
        x
        for x in ("order", "indices", "model", "components", "cointegration", "factors")
        if keywords.get(x) is not None
    ]
    if (orders and given) or (criterion and not orders):
        raise ValueError("max_order and criterion choose each object's order; give no other model")
    keywords = keywords | ({"order": (1, 0)} if orders else {})
    spec = specify(**keywords)
    settings = as_choice(criterion or "aicc", "criterion", CRITERIA), as_flag(features, "features")
    step = UNIT_STEP if dt is UNIT_STEP or dt is None else float(as_step(dt))
    target, folder = _places(out, execution.checkpoint)
    paths = sources.paths_of(source, [x for x in (target, folder) if x])
    rows: columns.Rows | list[sources.Piece]
    if paths is None:
        rows = sources.in_memory(source, request)
        selected = rows.selected
    elif rows := [piece for path in paths for piece in sources.pieces_of(path)]:
        selected = sources.selected_in(rows, request)
    else:
        raise ValueError("the catalogue is empty")
    if selected.titles["time"] and step != 1:
        raise ValueError("give either dt or time, not both; time='none' counts the rows")
    if folder is not None:
        folder.mkdir(parents=True, exist_ok=True)
    with stream.sorted_runs(rows, selected, folder, execution) as (runs, notes):
        # Left to itself each object would count its dates in a unit of its own.
        dated = selected.titles["time"] and not pa.types.is_floating(runs[0].table()["time"].type)
        stated = None if dated else selected.units[0]
        unit = as_time_unit(time_unit or ("day" if dated else stated))
        factor = DAYS[stated] / DAYS[unit] if stated and unit else 1.0
        checks = Checks(selected.titles, request.choices.missing, {})
        spec = on_clock(spec, unit, exact=not selected.titles["error"])
        recipe = Recipe(spec, orders, *settings, step, unit, factor, checks, [])
        recipe = stream.with_levels(recipe, runs)
        results = stream.fit_ranges(runs, recipe, folder, target, execution)
    if folder is not None and execution.checkpoint is None:
        stream.clear(folder)
    result = CatalogueFits(results, recipe, rows, selected, notes)
    if results.failed == results.objects:
        raise ValueError(f"every object failed; the first because {result._frame.failure.iloc[0]}")
    return result
