"""The front door for fitting one model to many series."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

from carmajax.api.arguments import on_clock, specify
from carmajax.batch.bulk import Block, Bulk, taken
from carmajax.batch.engine import Execution, run_batch
from carmajax.core.arrays import is_traced
from carmajax.core.types import FilePath, Record
from carmajax.data.inputs import UNIT_STEP
from carmajax.data.many.catalogue import Catalogue
from carmajax.data.many.members import ForEach, as_members, for_each
from carmajax.data.observations import Observations
from carmajax.data.windows import window_sides
from carmajax.estimators.estimate import Naming
from carmajax.estimators.fit import member_record
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.preparation import naming_of
from carmajax.estimators.refits.many import Outcomes, can_compile, estimate_of, first_stage
from carmajax.estimators.specification import Specification
from carmajax.results.fits import Fits


def _numbers(data: Observations | Record) -> tuple | None:
    if not isinstance(data, Observations):
        return None
    own = data.values, data.steps, data.errors, data.regressors, data.regressor_labels, data.names
    return *own, *data.placing


def _bulks(spec: Specification, data: Catalogue, least: int) -> Iterator[Bulk]:
    for members, rows in data.groups(least):
        # The first few may be faulty, and so say nothing of the others.
        if any(can_compile(spec, data[int(i)]) for i in members[:8]):
            naming = naming_of(spec, rows.values.shape[-1], rows.regressor_labels)

            def record(index: int, outcome: Outcome, naming: Naming = naming) -> Record:
                return estimate_of(outcome, naming, data[index]).record()

            yield Bulk(members, first_stage, spec, partial(taken, rows), record, naming)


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
    **keywords: Any,
) -> Fits:
    """Fit the same kind of model to each of many series, on every core, device and host.

    Each result is the one that `fit` gives, up to rounding. A series that cannot be fitted is
    marked with its reason and leaves the others alone; only if all fail is an error raised.

    Args:
        ys: an array (k, n) or (k, n, d); a list or dict of k series of any lengths; or a DataFrame
            with one series in each column.
        order: (p, q), as in `fit`.
        dt, t, yerr, regressors, band: as in `fit`. Each is shared, or has one entry for
            each series: a list, an array with k rows, or a dict or Series with the labels of `ys`.
        engine: "threads", "processes", or "vmap" over all local devices. "auto" takes "vmap" on an
            accelerator; on the CPU it takes "processes" from 256 members on, else "threads".
            Members that a compiled first stage settles hold no GIL, and never need a process.
        workers: the number of threads or processes; by default one for each core.
        chunk_size: the number of members handed out, or stacked, at a time.
        checkpoint: a directory in which finished fits are saved, and from which a run resumes.
        progress: whether to show a progress bar; by default on terminals and in notebooks.
        time_unit: as in `fit`. All series count in one unit, by default the finest that any has.
        window: (start, end), each of which is given like `t`.
        keywords: any others of `fit`, such as `indices`, `model`, `method` or `starts`.

    >>> ys = cj.simulate(cj.CARMA([0.6, 2.0], [1.0, 0.5]), 500, key=0, paths=2)
    >>> batch = cj.fit_many([*ys, np.ones(400)], order=(2, 1))
    >>> batch.params.shape, batch.converged.tolist()
    ((3, 5), [True, True, False])
    >>> batch.failures
    {2: 'y is constant, so it has no dynamics to fit'}
    """
    if is_traced(ys if not isinstance(ys, Mapping) else list(ys.values())):
        raise TypeError("fit_many needs concrete data and cannot run under jit, vmap or grad")
    spec = specify(order, **keywords)
    execution = Execution(engine, workers, chunk_size, checkpoint, progress)
    members, labels = as_members(ys)
    given = {"dt": dt, "t": t, "yerr": yerr, "regressors": regressors, "band": band}
    columns = [for_each(value, name, members, labels) for name, value in given.items()]
    if window is None:
        columns.append([None] * len(members))
    else:
        sides = (for_each(x, "window", members, labels) for x in window_sides(window))
        columns.append(list(zip(*sides)))
    data = Catalogue(list(zip(members, *columns)), time_unit)
    spec = on_clock(spec, data.time_unit)
    found: list[Block] = []
    records = run_batch(
        partial(member_record, spec),
        data,
        execution,
        values=data.largest,
        identity=lambda: {"data": [_numbers(x) for x in data], "fit settings": spec},
        bulks=partial(_bulks, spec, data),
        take=found.append,
    )
    fitted = dict(records)
    blocks = [Outcomes(x.members, x.results, x.bulk.about) for x in found]
    return Fits(spec, data, fitted, blocks, labels)
