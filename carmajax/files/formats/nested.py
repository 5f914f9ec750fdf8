"""Arrow tables whose cells are lists, as when each row holds a whole light curve.

The lists are plain columns, or lie in a nest: a struct of lists, or a list of structs.
"""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from carmajax.core.types import Arrow


class Flat(NamedTuple):
    table: Arrow
    aliases: dict[str, tuple[str, ...]]  # the full names, like lc.mag, of a nest's columns


class Leaf(NamedTuple):
    column: str
    field: str | None = None  # within a nest

    @property
    def names(self) -> tuple[str, ...]:
        """The shortest first."""
        return (self.field, f"{self.column}.{self.field}") if self.field else (self.column,)


def _is_list(kind: Arrow) -> bool:
    from pyarrow import types

    return types.is_list(kind) or types.is_large_list(kind) or types.is_fixed_size_list(kind)


def _leaves(schema: Arrow) -> Iterator[Leaf]:
    from pyarrow import types

    for name, kind in zip(schema.names, schema.types):
        if types.is_struct(kind):
            yield from (Leaf(name, x.name) for x in kind if _is_list(x.type))
        elif _is_list(kind) and types.is_struct(kind.value_type):
            yield from (Leaf(name, x.name) for x in kind.value_type)
        elif _is_list(kind):
            yield Leaf(name)


def titles_of(schema: Arrow) -> dict[Leaf, str]:
    """Return the title of each column of lists: its own name, unless another has that too."""
    leaves = list(_leaves(schema)) if len(set(schema.names)) == len(schema) else []
    counts = Counter([*schema.names, *(x.field for x in leaves)])
    return {x: x.names[0] if counts[x.names[0]] == 1 else x.names[-1] for x in leaves}


def _entries(table: Arrow, leaf: Leaf) -> tuple[np.ndarray, Arrow]:
    """Return the length of each row's list, and all their entries."""
    from pyarrow import compute, types

    lists = table[leaf.column]
    if is_struct := types.is_struct(lists.type):
        lists = compute.struct_field(lists, [leaf.field])
    entries = compute.list_flatten(lists)
    if leaf.field and not is_struct:
        entries = compute.struct_field(entries, [leaf.field])
    return compute.list_value_length(lists).fill_null(0).to_numpy().astype(int), entries


def flattened(table: Arrow, wanted: Sequence[str], whole: Arrow = None) -> Flat:
    """Return a row for each entry of the lists that are `wanted`, or else of the only such set.

    If the table is only some of a file's columns, the `whole` schema decides their titles.
    """
    import pyarrow as pa

    titles, sets = titles_of(whole or table.schema), defaultdict[tuple, dict](dict)
    for leaf in (x for x in titles if x.column in table.column_names):
        lengths, entries = _entries(table, leaf)
        sets[leaf.field and leaf.column, lengths.tobytes()][leaf] = entries
    names = {x.casefold() for x in wanted if not x.isdigit()} - {"none"}

    def is_wanted(leaf: Leaf) -> bool:
        return bool(names & {titles[leaf].casefold(), leaf.names[-1].casefold()})

    chosen = [
        x
        for x, leaves in sets.items()
        if (any(map(is_wanted, leaves)) if names else len(leaves) > 1)
    ]
    if not chosen:
        return Flat(table, {})
    if len(chosen) > 1:
        examples = " and ".join(repr(next(iter(sets[x])).names[-1]) for x in chosen[:2])
        raise ValueError(
            f"lists like {examples} do not pair up; name columns of one nest, whose lists are "
            "equally long in each row, with --time and --value"
        )
    # A row with empty lists keeps one row of nulls, so that its object is not lost unseen.
    lengths = np.frombuffer(chosen[0][1], int)
    rows = np.repeat(np.arange(len(lengths)), np.maximum(lengths, 1))
    is_entry = lengths[rows] > 0
    places = pa.array(is_entry.cumsum() - 1, mask=~is_entry)
    flat = zip(table.schema, table.columns)
    columns = [(field, x.take(rows)) for field, x in flat if not pa.types.is_nested(x.type)]
    columns += [(pa.field(titles[k], x.type), x.take(places)) for k, x in sets[chosen[0]].items()]
    fields, arrays = zip(*columns)
    aliases = {titles[leaf]: leaf.names for leaf in sets[chosen[0]]}
    return Flat(pa.table(list(arrays), pa.schema(fields)), aliases)
