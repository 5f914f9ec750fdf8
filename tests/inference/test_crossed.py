"""The manual's table of coverage is what the study gives."""

from pathlib import Path

import pytest

from tests.inference import crossed


@pytest.mark.slow
def test_no_cell_that_holds_in_the_manual_misses_by_more_than_chance():
    manual = (Path(__file__).parents[2] / "docs" / "accuracy.md").read_text(encoding="utf-8")
    rows = [line.strip("| ").split(" | ") for line in manual.splitlines() if line.startswith("|")]
    printed = {tuple(row[:2]): row[2:] for row in rows}
    for name, method, cells in crossed.study(seed=2):
        for text, cell in zip(printed[name, method], cells, strict=True):
            best = max(cell.default.min(), cell.advised.min())
            # Two standard errors of the table's figure, in case other machines round otherwise.
            assert text.startswith("**") or best > 92 - 200 * (0.05 * 0.95 / crossed.PATHS) ** 0.5
