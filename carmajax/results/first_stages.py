"""The compiled first stage of a batch of given data sets."""

from collections.abc import Iterator
from functools import partial

from carmajax.batch.bulk import Bulk
from carmajax.core.lanes.loops import taken
from carmajax.core.lanes.members import piece_size
from carmajax.core.types import Record
from carmajax.data.many.catalogue import Catalogue
from carmajax.estimators.estimate import Naming
from carmajax.estimators.outcome import Outcome
from carmajax.estimators.preparation import naming_of
from carmajax.estimators.refits.many import compiled_piece, estimate_of, first_stage
from carmajax.estimators.specification import Specification


def first_stages(spec: Specification, data: Catalogue, least: int) -> Iterator[Bulk]:
    """The sets of so many members or more that one compiled program can fit."""
    for members, rows in data.groups(least):
        # The first few may be faulty, and so say nothing of the others.
        pieces = (compiled_piece(spec, data[int(i)]) for i in members[:8])
        if piece := next(filter(None, pieces), 0):
            piece = piece if piece == 1 else piece_size(rows.values.shape[1])  # of the longest
            naming = naming_of(spec, rows)

            def record(index: int, outcome: Outcome, naming: Naming = naming) -> Record:
                return estimate_of(outcome, naming, data[index]).record()

            yield Bulk(
                members,
                first_stage,
                spec,
                partial(taken, rows),
                record,
                naming,
                piece,
            )
