"""A named column of a table from any format."""

import dataclasses
import re
from collections import Counter
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from carmajax.files import dates, values

_KINDS: dict[str, Callable[[str], bool]] = {
    "number": lambda cell: values.is_number(cell) or values.is_limit(cell),
    "date": dates.is_date,
    "clock": dates.is_clock,
}


class Spelling(NamedTuple):
    """What is known of how a file writes its numbers."""

    decimal: str | None = None  # the user's
    missing: tuple[str, ...] = ()  # the user's marks, in lower case
    separator: str | None = None
    shown: frozenset[str] = frozenset()  # the decimal marks that some column leaves no doubt of
    # If a list, a faulty cell is noted there and read as infinite, which stops only its object.
    faults: list[str] | None = None


@dataclasses.dataclass(eq=False)
class Column:
    """Each cell is a word, or was parsed already, or is missing. A word is read only once."""

    number: int  # counted from one
    title: str  # empty without a header
    words: list[str]  # tidy, distinct, and in the order of the rows
    codes: Int[np.ndarray, " n"]  # each row's place in `words`, or -1
    parsed: np.ndarray | None  # floats, datetime64 or timedelta64 in the rows without a word
    place: Callable[[int], str]  # how a message refers to a row
    spelling: Spelling = Spelling()
    unit: str | None = None
    aliases: tuple[str, ...] = ()  # its cells in the other rows of the header
    zone: object = None  # of parsed dates, which are then in UTC
    marks: frozenset[str] = frozenset(".,")  # the decimal marks that its parsing allows
    labelled: bool = False  # whether its title is a label from the data, which implies no role
    stored_as: str = "text"  # or its type in a binary file, such as float32 or category
    doubt: str = ""  # about its numbers, once they have been read

    def _sample(self) -> Int[np.ndarray, " m"]:
        """Up to 500 rows that are not missing, from all over the column."""
        rows = np.arange(0, len(self.codes), 1 + len(self.codes) // 5000)
        if len(rows := rows[self._holds(rows)]) < 50:
            rows = np.flatnonzero(self.present)
        return rows[:: 1 + len(rows) // 500]

    def _holds(self, rows: np.ndarray | slice) -> np.ndarray:
        parsed = self.parsed is not None and self.parsed[rows] == self.parsed[rows]
        return (self.codes[rows] >= 0) | parsed

    @cached_property
    def kind(self) -> str:
        """That of most cells: number, date, clock, text or empty."""
        tally, rows = Counter[str](), self._sample()
        if not len(rows):
            return "empty"
        for code, count in Counter(self.codes[rows].tolist()).items():
            if code < 0:
                letter = self.parsed.dtype.kind  # type: ignore[union-attr]
                tally[{"M": "date", "m": "duration"}.get(letter, "number")] += count
            else:
                kinds = (name for name, test in _KINDS.items() if test(self.words[code]))
                tally[next(kinds, "text")] += count
        return next((name for name, x in tally.items() if 2 * x > tally.total()), "text")

    @property
    def name(self) -> str:
        return self.title or f"column {self.number}"

    @property
    def key(self) -> str:
        """The title in the form in which it is recognised."""
        return "" if self.labelled else self.title.casefold()

    @property
    def stated_unit(self) -> str | None:
        """Its unit, or else what its title has in brackets at the end."""
        bracketed = not self.labelled and re.search(r"[(\[]([^()\[\]]+)[)\]]$", self.title)
        return self.unit or (bracketed[1].strip() if bracketed else None)

    @property
    def label(self) -> str:
        """How a message refers to this column."""
        return f"{self.title!r} (column {self.number})" if self.title else self.name

    @property
    def option(self) -> str:
        """How advice refers to it, so that it can be typed as it stands."""
        plain = self.title.isidentifier() and self.title.lower() != "none"
        return self.title if plain else str(self.number)

    @property
    def is_category(self) -> bool:
        return self.kind == "text" or self.stored_as == "category"

    @property
    def present(self) -> Bool[np.ndarray, " n"]:
        return self._holds(slice(None))

    def cell(self, row: int) -> str:
        if self.codes[row] >= 0:
            return self.words[self.codes[row]]
        return "" if self.parsed is None else str(self.parsed[row]).removesuffix(".0")

    def fault(self, row: int, what: str) -> ValueError:
        return ValueError(f"{self.place(row)}: {self.cell(row)[:60]!r} in {self.label} is {what}")

    def refuse(self, row: int, what: str) -> None:
        """Stop at a faulty cell, unless faults are collected."""
        if self.spelling.faults is None:
            raise self.fault(row, what)
        self.spelling.faults.append(str(self.fault(row, what)))

    def by_word(self, each: np.ndarray, others: np.ndarray) -> np.ndarray:
        """`others`, with what stands for each word written into that word's rows."""
        rows = np.flatnonzero(self.codes >= 0)
        others[rows] = each[self.codes[rows]]
        return others

    def where(self, test: Callable[[str], object]) -> Bool[np.ndarray, " n"]:
        passes = np.array([bool(test(word)) for word in self.words], dtype=bool)
        rows = np.zeros(len(self.codes), dtype=bool)
        return self.by_word(passes, rows) if passes.any() else rows

    def take(self, keep: Bool[np.ndarray, " n"]) -> "Column":
        used, codes = np.unique(np.append(self.codes[keep], np.intp(-1)), return_inverse=True)
        return dataclasses.replace(
            self,
            words=[self.words[code] for code in used[1:]],
            codes=codes[:-1] - 1,
            parsed=None if self.parsed is None else self.parsed[keep],
            place=lambda row: self.place(int(np.flatnonzero(keep)[row])),
        )

    def _decimal_mark(self, cells: list[str]) -> str:
        decimal, _, separator, shown, _ = self.spelling
        marks = values.decimal_marks(cells) & set(decimal or ".,")
        if not marks:
            tally = Counter(mark for cell in cells[:2000] for mark in values.decimal_marks([cell]))
            mark = decimal or max(".,", key=tally.__getitem__)
            odd = next(x for x in cells if mark not in values.decimal_marks([x]))
            row = int(np.argmax(self.codes == self.words.index(odd)))
            self.refuse(row, "not a number like the others; correct it, or name it with --missing")
            return mark
        doubtful = next((cell for cell in cells if "." in cell or "," in cell), "")
        if len(marks) == 2 and not doubtful:
            return max(self.marks, default=".")
        if len(marks) == 2 and len(shown) == 1:  # 1.234 or 1,234: other columns show which
            marks = set(shown)
            if not marks & set(doubtful):
                self.doubt = (
                    f"{doubtful} in {self.label} is read as thousands, since other columns have "
                    f"the decimal mark {max(marks)!r}; --decimal changes that"
                )
        elif len(marks) == 2 and "." in doubtful and separator != ";":
            marks = {"."}
        if len(marks) == 2 or not marks <= self.marks:
            row = int(np.argmax(self.where(doubtful.__eq__)))
            raise self.fault(row, "ambiguous; give --decimal point or --decimal comma")
        return max(marks)

    @cached_property
    def numbers(self) -> Float[np.ndarray, " n"]:
        """With NaN for what is missing, and for limits."""
        if self.kind not in ("number", "empty") and not any(map(values.is_number, self.words)):
            raise self.fault(int(np.argmax(self.present)), "no number; choose another column")
        cells = ["" if values.is_limit(word) else word for word in self.words]
        decimal = self._decimal_mark([x for x in cells if x])
        if self.spelling.faults:
            cells = [x if not x or decimal in values.decimal_marks([x]) else "1e999" for x in cells]
        each = values.to_numbers(cells, decimal)
        floats = self.parsed is not None and self.parsed.dtype.kind == "f"
        # A long column is not held twice: the words' values go among the parsed ones.
        whole = (
            np.require(self.parsed, requirements="W")
            if floats
            else np.full(len(self.codes), np.nan)
        )
        x = self.by_word(each, whole)
        for mark in (text.replace(",", ".") for text in self.spelling.missing):
            if "." in values.decimal_marks([mark]):
                value = values.to_numbers([mark], ".")[0]
                # A binary file may hold the mark in single precision.
                x[(x == value) | (x == np.float32(np.clip(value, -3e38, 3e38)))] = np.nan
        if "inf" in self.spelling.missing:
            x[np.isinf(x) & (self.codes < 0)] = np.nan
        if np.isinf(x).any() and not (self.words and self.spelling.faults):
            self.refuse(int(np.isinf(x).argmax()), "infinite; give --missing=inf")
        return x

    @cached_property
    def levels(self) -> tuple[Int[np.ndarray, " n"], list[str]]:
        """The cells as labels: each row's place among the distinct ones, or -1, and those."""
        import pandas as pd

        if self.parsed is None:
            return self.codes, self.words
        # A word such as 2.0 is the same label as a parsed 2.
        short = all(len(x) < 16 and values.is_number(x) for x in self.words)
        short = short and self.kind == "number"
        codes, distinct = pd.factorize(self.numbers if short else self.parsed)
        names = [str(x).removesuffix(".0") for x in distinct]
        if short:
            return codes, names
        merged, labels = pd.factorize(np.array(self.words + names, dtype=object))
        codes = np.append(merged[len(self.words) :], -1)[codes]
        return self.by_word(merged, codes), labels.tolist()

    @cached_property
    def varies(self) -> bool:
        if self.parsed is None or len(self.words) > 1:
            return len(self.words) > 1
        return bool(np.fmin.reduce(self.parsed) < np.fmax.reduce(self.parsed))
