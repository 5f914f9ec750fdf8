"""Lines of text as cells."""

import csv
import re
from collections import Counter

from carmajax.files.values import is_value

# In order of preference. A space is any run of white space, and "" a single column.
_SEPARATORS = ("\t", ";", "|", ",", " ", "")
COMMENT = ("#", "%", "//", "!")


def split(lines: list[str], separator: str) -> list[list[str]]:
    if separator == "":
        return [[line.strip().strip('"')] for line in lines]
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows: list[list[str]] = []
    for cells in reader:
        rows.append([cell.strip() for cell in cells])
        rows += [[]] * (reader.line_num - len(rows))  # a quoted cell may span lines
    return rows


def find_separator(lines: list[str]) -> str:
    """The one under which most cells are numbers or dates, in rows of one length."""
    body = [line for line in lines if re.search(r"\d", line)]
    sample = body[len(body) // 4 :: max(1, len(body) // 200)]

    def score(separator: str) -> float:
        rows = [split([line], separator)[0] for line in sample]
        width, alike = Counter(map(len, rows)).most_common(1)[0]
        if width == 1 and separator:
            return -1.0
        cells = [cell for row in rows for cell in row if cell]
        share = sum(map(is_value, cells)) / max(len(cells), 1)
        # Commas and spaces also occur within values, which they would cut into valid pieces.
        return share * (alike / len(rows)) ** 0.5 + 0.5 * (
            separator in ("\t", ";", "|") and share > 0
        )

    if not sample:
        raise ValueError("the file holds no numbers")
    best = max(_SEPARATORS, key=lambda separator: round(score(separator), 2))
    if best not in (",", " ") or score("") < 0.98:
        return best
    # Each line is also one valid value, like 3,5 or 1 234: a header or a rising first column
    # decides.
    titles = [
        line
        for line in lines[: lines.index(sample[0])]
        if line.strip() and not is_value(line.strip())
    ]
    if titles:
        return best if best == "," and "," in titles[-1] else ""
    pieces = [split([line], best)[0] for line in sample]
    first = [row[0] for row in pieces]
    paired = all(len(row) == 2 for row in pieces) and all(x.isdigit() for x in first)
    if paired and all(int(a) < int(b) for a, b in zip(first, first[1:])):
        return best
    raise ValueError(
        f"lines like {sample[0]!r} could be one number or two columns; give --separator "
        f"{'comma' if best == ',' else 'space'} or --separator none"
    )


def _spans(line: str) -> list[tuple[int, int]]:
    return [x.span() for x in re.finditer(r"\S+", line.expandtabs())]


def aligned(lines: list[str], rows: list[list[str]]) -> list[list[str]]:
    """Rows that lack cells, with each of theirs put under its column, where columns line up."""
    data = [i for i, row in enumerate(rows) if row and is_value(row[0])]
    widths = Counter(len(rows[i]) for i in data)
    width = max((x for x, count in widths.items() if 5 * count >= len(data)), default=0)
    short = [i for i in data if len(rows[i]) < width]
    full = [i for i in data if len(rows[i]) == width == len(_spans(lines[i]))] if short else []
    # Single spaces line up by chance.
    if not any(re.search(r"\S\s\s+\S", lines[i]) for i in full + short) or not full:
        return rows
    columns = [(min(x)[0], max(b for _, b in x)) for x in zip(*(_spans(lines[i]) for i in full))]
    for i in short:
        if len(rows[i]) == 1 and not full[0] < i < full[-1]:
            continue
        under = [
            [j for j, (left, right) in enumerate(columns) if a < right and left < b]
            for a, b in _spans(lines[i])
        ]
        cells = {places[0]: cell for places, cell in zip(under, rows[i]) if len(places) == 1}
        if len(cells) == len(rows[i]) == len(under):
            rows[i] = [cells.get(j, "") for j in range(width)]
    return rows
