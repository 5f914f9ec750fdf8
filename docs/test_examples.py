"""Each page's examples run, and print what the page shows: `pytest -n 2 docs/test_examples.py`.

A Python block is followed by a text block with what it prints, and by an image of its `figure`.
With CARMAJAX_REFRESH=1 those are written anew, so nobody keeps them by hand.
"""

import contextlib
import io
import os
import re
import runpy
from decimal import Decimal
from pathlib import Path

import pytest
from matplotlib import pyplot as plt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
REFRESH = os.environ.get("CARMAJAX_REFRESH") == "1"

EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?:\n```text\n(?P<output>.*?)```\n)?"
    r"(?P<image>\n!\[[^\]]*\]\((?P<figure>[^)]+)\)\n)?",
    re.S,
)
NUMBER = re.compile(r"(-?\d+\.?\d*(?:e[-+]?\d+)?)")
# Another processor's search stops elsewhere within its tolerance, and its chains take other paths.
TOLERANCE, SAMPLED = 0.01, {"posterior.md": 0.4}


def printed_by(code, names):
    """Run a block with the names that those before it made, and add its own."""
    Path("example.py").write_text(code, encoding="utf-8")
    with contextlib.redirect_stdout(io.StringIO()) as stream:
        names.update(runpy.run_path("example.py", names))
    return "".join(line.rstrip() + "\n" for line in stream.getvalue().splitlines())


def agree(found, shown, tolerance):
    """Whether the words are the same, and the numbers to this share or to their last digit."""
    found, shown = NUMBER.split(found), NUMBER.split(shown)
    if [x.split() for x in found[::2]] != [x.split() for x in shown[::2]]:
        return False
    for new, old in zip(found[1::2], shown[1::2]):
        last_digit = 10.0 ** Decimal(old).as_tuple().exponent
        margin = max(1.5 * last_digit, 1e-6)  # a tiny p-value has no stable digits
        if float(new) != pytest.approx(float(old), rel=tolerance, abs=margin):
            return False
    return True


def test_the_comparison_sees_other_words_and_numbers():
    assert agree("a1  0.2809\n", "a1 0.2808\n", 1e-9)
    assert not agree("a1 0.29\n", "a1 0.2808\n", TOLERANCE)
    assert not agree("a2 0.2808\nyes\n", "a2 0.2808\nno\n", TOLERANCE)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}

    def run(example):
        names.pop("figure", None)
        output = printed_by(example["code"], names)
        if example["figure"] and REFRESH:
            names["figure"].savefig(page.parent / example["figure"], dpi=80)
        elif example["figure"]:
            names["figure"].canvas.draw()
        plt.close("all")
        if not REFRESH and not agree(
            output, example["output"] or "", SAMPLED.get(page.name, TOLERANCE)
        ):
            assert output == example["output"], "run this with CARMAJAX_REFRESH=1"
        shown = f"\n```text\n{output}```\n" if output else ""
        return f"```python\n{example['code']}```\n{shown}{example['image'] or ''}"

    text = EXAMPLE.sub(run, page.read_text(encoding="utf-8"))
    if REFRESH:
        page.write_text(text, encoding="utf-8")
