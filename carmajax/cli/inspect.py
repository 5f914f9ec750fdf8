"""`carmajax inspect`."""

from argparse import Namespace

import numpy as np

from carmajax.cli import shared
from carmajax.core.types import Record
from carmajax.data.clock import read_clock
from carmajax.files.column import Column
from carmajax.files.reading import Arrays, Reading, open_table, to_arrays
from carmajax.files.roles.clock import is_counter
from carmajax.files.table import request
from carmajax.results.text import table


def _role(column: Column, arrays: Arrays | None) -> str:
    if arrays is None:
        return "?"
    if roles := [role for role, chosen in arrays.roles._asdict().items() if column in chosen]:
        return ", ".join(roles)
    if not column.varies:
        return f"left out: {'empty' if column.kind == 'empty' else 'constant'}"
    if column.kind == "number":
        return f"left out: {'counts the rows' if is_counter(column) else 'not chosen by --value'}"
    return f"left out: {'labels' if column.kind == 'text' else 'not chosen by --time'}"


def _time(arrays: Arrays) -> Record | None:
    if arrays.measured.times is None:
        return None
    index = arrays.measured.times[arrays.keep].unique().sort_values()
    clock = read_clock(None, len(index), None, index)
    times = clock.step * np.arange(len(index)) if clock.times is None else clock.times  # type: ignore[operator]
    return {
        "first": index[0] if index.dtype.kind == "f" else str(index[0]).removesuffix(" 00:00:00"),
        "last": index[-1] if index.dtype.kind == "f" else str(index[-1]).removesuffix(" 00:00:00"),
        "span": float(times[-1] - times[0]),
        "step": float(np.median(np.diff(times))) if len(times) > 1 else 0.0,
        "unit": clock.unit or arrays.roles.time[0].unit,
    }


def _facts(reading: Reading, arrays: Arrays | None) -> Record:
    columns = [
        {
            "number": x.number,
            "name": x.title,
            "kind": x.kind,
            "unit": x.unit,
            "missing": int(np.count_nonzero(~x.present)),
            "role": _role(x, arrays),
        }
        for x in reading.columns
    ]
    return {
        "format": reading.format,
        "rows": len(reading.columns[0].codes),
        "kept": arrays and len(arrays.measured.values[0][arrays.keep]),
        "columns": columns,
        "time": arrays and _time(arrays),
        "labels": {x.name: x.levels[1] for x in arrays.roles.band + arrays.roles.group}
        if arrays
        else {},
        "notes": reading.notes,
    }


def _lines(facts: Record) -> list[str]:
    kept, time, columns = facts["kept"], facts["time"], facts["columns"]
    lines = [f"Format: {facts['format']}", f"Rows: {facts['rows']}" + f", {kept} kept" * bool(kept)]
    if time:
        unit = f"unit: {time['unit']}" if time["unit"] else "the file states no unit"
        lines.append(
            f"Time: {time['first']} to {time['last']}; span {time['span']:.6g}, "
            f"median step {time['step']:.6g}; {unit}"
        )
    elif kept:
        lines.append("Time: none, so the rows count as evenly spaced")
    for name, labels in facts["labels"].items():
        lines.append(f"Labels of {name}: {', '.join(labels[:20])}" + ", ..." * (len(labels) > 20))
    shown = [x for i, x in enumerate(columns) if i < 60 or not x["role"].startswith(("left", "?"))]
    rows = [
        [f"{x['number']} {x['name']}", x["kind"], x["unit"] or "", str(x["missing"]), x["role"]]
        for x in shown
    ]
    lines += ["", *table(["column", "kind", "unit", "missing", "role"], rows)]
    lines += [f"and {len(columns) - len(shown)} more columns"] * (len(shown) < len(columns))
    return lines + [""] * bool(facts["notes"]) + [f"Note: {note}" for note in facts["notes"]]


def run(arguments: Namespace) -> None:
    """A file that is ambiguous still has its columns shown, before the error."""
    path, options = shared.file_options(arguments)
    asked, arrays = request(options), None
    reading = open_table(path, asked)
    try:
        arrays = to_arrays(reading, asked.date_order)
    finally:
        if arguments.json:
            shared.print_json(_facts(reading, arrays))
        else:
            print(*_lines(_facts(reading, arrays)), sep="\n")
