"""Fitting one model to many series."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

from carmajax.api.arguments import on_clock, specify, with_classes
from carmajax.api.catalogue import fit_catalogue
from carmajax.batch.bulk import Block
from carmajax.batch.engine import Execution, run_batch
from carmajax.core.arrays import is_traced
from carmajax.core.types import FilePath, Keywords, Record
from carmajax.data.classes import labels_in
from carmajax.data.exogenous.given import GivenInputs
from carmajax.data.inputs import UNIT_STEP
from carmajax.data.many.catalogue import Catalogue
from carmajax.data.many.members import ForEach, as_members, for_each, inputs_for_each
from carmajax.data.observations import Observations
from carmajax.data.windows import window_sides
from carmajax.estimators.fit import member_record
from carmajax.estimators.refits.many import Outcomes
from carmajax.files.reading import Request
from carmajax.files.table import request
from carmajax.results.first_stages import first_stages
from carmajax.results.fits import Fits


def _numbers(data: Observations | Record) -> tuple | None:
    if not isinstance(data, Observations):
        return None
    numbers = (
        data.values,
        data.steps,
        data.errors,
        data.regressors,
        data.regressor_labels,
        data.names,
    )
    return *numbers, *data.placing


def _request(by: str, missing: object, **roles: object) -> Request:
    """Once the values are named, a column that is not named is not used."""
    for name, given in roles.items():
        names = given if isinstance(given, list | tuple) else [given]
        if given is not None and not all(isinstance(x, str) for x in names):
            raise TypeError(f"with by=, {name} must name a column, got {type(given).__name__}")
    unsought = [x for x in ("error", "band", "flags") if roles["value"] and not roles.get(x)]
    return request({"group": by, "missing": missing} | roles)._replace(unsought=tuple(unsought))


def fit_many(
    ys: ForEach,
    order: tuple[int, int] | None = None,
    *,
    dt: float | Sequence[float] = UNIT_STEP,
    t: ForEach | None = None,
    yerr: ForEach | None = None,
    regressors: ForEach | None = None,
    band: ForEach | None = None,
    engine: str = "auto",
    workers: int | None = None,
    chunk_size: int | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | None = None,
    time_unit: str | None = None,
    window: tuple[ForEach, ForEach] | None = None,
    executor: object = None,
    by: str | None = None,
    time: str | None = None,
    value: str | Sequence[str] | None = None,
    error: str | Sequence[str] | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    out: FilePath | None = None,
    features: bool = False,
    max_order: int | tuple[int, int] | None = None,
    criterion: str | None = None,
    inputs: ForEach | GivenInputs | None = None,
    **keywords: Any,
) -> Any:
    """Fit the same kind of model to each of many series, on every core, device and host.

    Each result is the one that `fit` gives, up to rounding. A series that cannot be fitted is
    marked with its reason and leaves the others alone; only if all fail is an error raised.

    Args:
        ys: an array (k, n) or (k, n, d); a list or dict of k series of any lengths; or a DataFrame
            with one series in each column. With `by`, a long table of pandas, polars or Arrow, a
            file, a list of files, or a folder of Parquet files, with any partitions or in the HATS
            layout. Its rows may be in any order, or hold whole series as lists.
        order: (p, q), as in `fit`.
        dt, t, yerr, regressors, band: as in `fit`. Each is shared, or has one entry for
            each series: a list, an array with k rows, or a dict or Series with the labels of `ys`.
        engine: "threads", "processes", or "vmap" over all local devices. With "auto", a compiled
            first stage runs on threads, or from 1024 members on any accelerator. The members that
            it leaves take "processes" from 256 on, and otherwise "threads".
        workers: the number of threads or processes; by default one for each core.
        chunk_size: the number of members handed out, or stacked, at a time.
        checkpoint: a directory in which finished fits are saved, and from which a run resumes.
        progress: whether to show a progress bar; by default on terminals and in notebooks.
        time_unit: as in `fit`. All series count in one unit, by default the finest that any has.
        window: (start, end), each of which is given like `t`.
        executor: a `dask.distributed.Client` or a `concurrent.futures.Executor`, in place of
            `engine`. `workers` then says how many it has, to limit the chunks that wait there.
        by: the column that tells the objects of a catalogue apart. It needs pyarrow.
        time, value, error: with `by`, the names of those columns; so are `band` and `regressors`.
            Without `value` they are recognised as in `read_table`. Dates count in days by default.
        missing: with `by`, further marks of a missing value, such as -99.
        out: with `by`, a .parquet or .csv file for the results. Until it is whole they are kept in
            a folder beside it, or in `checkpoint`, from which the same call resumes.
        features: with `by`, whether the results include `Fit.features`.
        max_order, criterion: with `by`, choose each object's order, as `select_order` does.
        inputs: as in `fit`, for all series; or a list with those of each, or a dict by the labels
            of `ys`.
        keywords: any others of `fit`, such as `indices`, `model`, `method` or `starts`.

    Returns `Fits`, or with `by` a `CatalogueFits`, for which the data stream through memory.

    >>> ys = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0, paths=2)
    >>> batch = cj.fit_many([*ys, np.ones(400)], order=(2, 1))
    >>> batch.params.shape, batch.converged.tolist()
    ((3, 5), [True, True, False])
    >>> batch.failures
    {2: 'y is constant, so it has no dynamics to fit'}
    """
    if is_traced(ys if not isinstance(ys, Mapping) else list(ys.values())):
        raise TypeError("fit_many needs concrete data and cannot run under jit, vmap or grad")
    execution = Execution(engine, workers, chunk_size, checkpoint, progress, executor)
    roles: Keywords = {"time": time, "value": value, "error": error}
    of_table: Keywords = {
        "out": out,
        "features": features,
        "max_order": max_order,
        "criterion": criterion,
    }
    if by is not None:
        if any(x is not None for x in (t, yerr, window)):
            raise ValueError("by= takes no t, yerr or window; name columns with time= and error=")
        if inputs is not None or labels_in(keywords.get("jitter")) is not None:
            raise ValueError(
                "by= takes neither inputs nor jitter by labels; give a list or a dict of series"
            )
        asked = _request(by, missing, **roles, band=band, regressors=regressors)
        keywords |= {"order": order}
        return fit_catalogue(ys, asked, execution, keywords, dt=dt, time_unit=time_unit, **of_table)
    of_table |= roles | {"missing": missing}
    if unused := [name for name, x in of_table.items() if x is not None and x is not False]:
        raise ValueError(f"{unused[0]} is for a long table, and needs by=")
    members, labels = as_members(ys)
    causes = [None] * len(members) if inputs is None else inputs_for_each(inputs, members, labels)
    spec = specify(order, inputs=causes[0], **keywords)
    if len({x and x._order for x in causes}) > 1:
        raise ValueError("the inputs of all series must have a response of one order")
    given = {"dt": dt, "t": t, "yerr": yerr, "regressors": regressors, "band": band}
    columns = [for_each(value, name, members, labels) for name, value in given.items()]
    if window is None:
        columns.append([None] * len(members))
    else:
        sides = (for_each(x, "window", members, labels) for x in window_sides(window))
        columns.append(list(zip(*sides)))
    classes = labels_in(keywords.get("jitter"))
    columns += [causes, for_each(classes, "jitter", members, labels)]
    data = Catalogue(list(zip(members, *columns)), time_unit)
    if classes is not None:  # a series that lacks a class says so for itself
        valid = [x for x in data if isinstance(x, Observations)]
        spec = with_classes(spec, max(valid, key=lambda x: len(x.classes.names))) if valid else spec  # type: ignore[union-attr]
    spec = on_clock(spec, data.time_unit, exact=yerr is None)
    finished: list[Block] = []
    records = run_batch(
        partial(member_record, spec),
        data,
        execution,
        values=data.largest,
        identity=lambda: {"data": [_numbers(x) for x in data], "fit settings": spec},
        bulks=partial(first_stages, spec, data),
        take=finished.append,
    )
    fitted = dict(records)
    blocks = [Outcomes(x.members, x.results, x.bulk.about) for x in finished]
    return Fits(spec, data, fitted, blocks, labels)
