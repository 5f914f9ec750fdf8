"""Delimited text."""

import csv
import io
import itertools
import os
import re
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO

from carmajax.files.formats.base import Cells, Choices
from carmajax.files.formats.decoding import decoded
from carmajax.files.formats.runs import Dialect, Rest, Run, is_plain, parse_run
from carmajax.files.formats.separators import COMMENT, aligned, find_separator, split
from carmajax.files.values import is_value

# So many characters at each end, where titles and footers are, are read cell by cell.
EDGE = 2**14
# The most that are, in all: each takes about twenty bytes of memory.
IRREGULAR = 200 * 2**20
_HEADER = 30  # lines in which the titles of labels are looked for

_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": ""}


def _lines(text: str) -> list[str]:
    lines = re.split(r"\r*\n|\r", text)
    return lines[:-1] if not lines[-1] else lines


def _is_comment(line: str) -> bool:
    start = line.lstrip(' \t"')
    return start.startswith(COMMENT) and not re.match(r"#[A-Z/0]+[!?A](\W|$)", start)  # not #N/A


def _cut(text: str, place: int) -> tuple[str, str]:
    """At the next end of a line that is not within quotes."""
    end = text.find("\n", max(place, 0)) + 1
    quotes = text.count('"', 0, end) if '"' in text else 0
    while end and quotes % 2 and (following := text.find("\n", end) + 1):
        quotes, end = quotes + text.count('"', end, following), following
    return (text[:end], text[end:]) if end else (text, "")


class _Reader:
    def __init__(self, start: str, choices: Choices) -> None:
        top, rest = _cut(start, 2**16)
        lines = _lines(top + _cut(rest, len(rest) - 2**17)[len(rest) > 2**17])
        declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0] if lines else "")
        given = choices.separator or (declared and declared[1])
        self.separator = (
            _NAMED.get(given, given)
            if given
            else find_separator([x for x in lines if not _is_comment(x)])
        )
        self.separator = "" if choices.separator == "" else self.separator
        if len(self.separator) > 1 or self.separator in ('"', "\n", "\r"):
            raise ValueError(
                f"--separator must be one character, tab, space or none; got {given!r}"
            )
        self.cells = Cells("text", [], [], self.separator)
        self.dialect = Dialect(self.separator, choices)
        self.declared, self.line, self.size = bool(declared), 1, 0

    def by_cells(self, text: str) -> None:
        self.size += len(text)
        if self.size > IRREGULAR:
            raise ValueError(
                f"the file is over the limit of {IRREGULAR >> 20} MB for text with irregular "
                "lines; load it in Python and pass arrays"
            )
        lines, cells = _lines(text), self.cells
        for i, line in enumerate(lines):
            if _is_comment(line):
                (words,) = split([line.strip().lstrip("#%/! ")], self.separator)
                cells.comments[len(cells.rows) + i], lines[i] = words, ""
        if self.declared and self.line == 1:
            lines[0] = ""
        rows = split(lines, self.separator)
        cells.rows += aligned(lines, rows) if self.separator == " " else rows
        cells.lines += range(self.line, self.line + len(rows))
        self.line += len(rows)

    def find_labels(self) -> None:
        """Note the columns of labels, by any of the rows so far that may be the header."""
        rows, is_label = self.cells.rows, self.dialect.choices.is_label
        lines = [*rows[:_HEADER], *rows[-1:], *self.cells.comments.values()]
        titles = {(j, x * (not x[:1].isdigit())) for row in lines for j, x in enumerate(row)}

        def repeats(j: int) -> bool:
            """Row numbers may be called id too, and would be slow as text."""
            cells = [row[j] for row in rows if len(row) > j]
            return len(set(cells)) < len(cells)

        likely = [(j, title) for j, title in titles if is_label(j + 1, title, True)]
        places = {j for j, title in likely if is_label(j + 1, title, repeats(j))}
        self.dialect = self.dialect._replace(labels=frozenset(places))

    def parts(self, text: str) -> list[str | Run]:
        """Runs, and the text between them. An odd line costs only its neighbours their speed."""
        if len(text) <= EDGE or not text.endswith("\n"):
            return [text]
        if run := parse_run(text, self.dialect):
            return [run]
        top, rest = _cut(text, len(text) // 2)
        return self.parts(top) + self.parts(rest) if rest else [text]

    def add(self, parts: list[str | Run]) -> None:
        for part in parts:
            if isinstance(part, str):
                self.by_cells(part)
                continue
            self.cells.runs[len(self.cells.rows)] = part.columns
            self.cells.rows.append(part.first)
            self.cells.lines.append(self.line)
            self.line += 1 + len(part.columns[0].values)


def _at_once(file: IO[bytes], top: str, rest: str, reader: _Reader) -> Run | None:
    """All that follows `top` in a long and plain file on disk, whose last line is data too."""
    if not isinstance(file, io.BufferedReader) or os.fstat(file.fileno()).st_size < 2 * len(rest):
        return None
    with open(file.name, "rb") as stream:
        if not rest or stream.read(len(start := top.encode())) != start:
            return None
        stream.seek(-min(EDGE, len(rest)), os.SEEK_END)
        end = _cut(stream.read().decode("latin-1"), 0)[1]
        last = parse_run(end.removesuffix("\n") + "\n", reader.dialect)
        if last is None or is_value(last.first[0]) != is_value(
            split(_lines(end), reader.separator)[-1][0]
        ):
            return None
        stream.seek(len(start))
        # Pandas counts the lines to skip in its own way.
        if re.search(r'"|\r(?!\n)', top) or not is_plain(stream):
            return None
    whole = Rest(os.path.abspath(file.name), top.count("\n"))
    return parse_run(rest, reader.dialect, whole)


def _cells(file: IO[bytes], pieces: Iterator[str], choices: Choices) -> Cells:
    start = next(pieces, "")
    reader, pending, end = _Reader(start, choices), deque[Future](), ""
    top, rest = _cut(start, EDGE)
    reader.by_cells(top)
    reader.find_labels()
    if run := _at_once(file, top, rest, reader):
        reader.add([run])
        return reader.cells
    # Pandas parses without the GIL.
    with ThreadPoolExecutor(threads := min(os.cpu_count() or 1, 8)) as pool:
        for piece, following in itertools.pairwise(itertools.chain([rest], pieces, [None])):
            assert piece is not None
            middle, end = _cut(piece, len(piece) - EDGE) if following is None else (piece, "")
            pending.append(pool.submit(reader.parts, middle))
            while len(pending) > threads * (following is not None):
                reader.add(pending.popleft().result())
    reader.by_cells(end)
    return reader.cells


def read(file: IO[bytes], choices: Choices) -> Cells:
    notes: list[str] = []
    try:
        cells = decoded(file, choices.encoding, notes, lambda pieces: _cells(file, pieces, choices))
    except csv.Error as error:
        raise ValueError(
            f"the file is not a table ({error}); look for an unclosed quote"
        ) from error
    cells.notes = notes
    return cells
