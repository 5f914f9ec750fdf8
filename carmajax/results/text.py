"""Plain-text tables."""

import html
import re
import textwrap
from collections import Counter
from collections.abc import Hashable, Iterable, Sequence

import numpy as np

WIDTH = 78


class Text(str):
    """A string that shows itself without quotes at a prompt."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def number(value: float, digits: int = 5) -> str:
    return "-" if np.isnan(value) else f"{value:.{digits}g}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> list[str]:
    """Lines with the first column to the left and the others to the right."""
    cells = [header, *rows]
    widths = [max(len(row[i]) for row in cells) for i in range(len(header))]
    spare = max(2, (WIDTH - sum(widths)) // max(len(header) - 1, 1))
    return [
        (
            row[0].ljust(widths[0])
            + "".join(x.rjust(w + spare) for x, w in zip(row[1:], widths[1:]))
        ).rstrip()
        for row in cells
    ]


def report(title: str, sections: Sequence[Sequence[str]], warnings: Sequence[str]) -> Text:
    """A title, sections between rules, and the warnings."""
    lines = [title, "=" * WIDTH]
    for i, section in enumerate(sections):
        lines += ["-" * WIDTH] * (i > 0) + list(section)
    lines.append("=" * WIDTH)
    for warning in warnings:
        lines += textwrap.wrap(f"Warning: {warning}.", WIDTH, subsequent_indent="  ")
    return Text("\n".join(lines))


_MOST_KINDS = 6


def tally(messages: Iterable[tuple[Hashable, str]], noun: str) -> list[str]:
    """One line for each kind of message, the commonest first. Kinds ignore the numbers."""
    counts, examples = Counter[str](), dict[str, tuple[Hashable, str]]()
    for member, message in messages:
        kind = re.sub(r"-?\d[\d.]*(e[-+]\d+)?", "#", message)
        counts[kind] += 1
        examples.setdefault(kind, (member, message))
    lines = [
        f"{count} {noun}, such as {examples[kind][0]!r}: {examples[kind][1]}"
        for kind, count in counts.most_common(_MOST_KINDS)
    ]
    rest = sum(count for _, count in counts.most_common()[_MOST_KINDS:])
    return lines + [f"{rest} more {noun}, in other ways"] * (rest > 0)
