"""The public names, signatures and command-line options are pinned in `public_api.txt`.

A line may be added there, and a signature may gain optional keywords. Nothing may go or change.
"""

import runpy
from pathlib import Path

from carmajax.cli.arguments import parser

HERE = Path(__file__).parent
REFERENCE = runpy.run_path(str(HERE.parent / "docs" / "reference.py"))


def surface():
    commands = parser()._subparsers._group_actions[0].choices
    options = [
        f"carmajax {name} {option}"
        for name, command in commands.items()
        for action in command._actions
        for option in action.option_strings
    ]
    return REFERENCE["surface"]() + options


def test_the_public_surface_is_pinned():
    assert surface() == (HERE / "public_api.txt").read_text(encoding="utf-8").splitlines()


def test_the_reference_matches_the_docstrings():
    stored = (HERE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    assert stored == REFERENCE["reference"](), "run python docs/reference.py"


def test_everything_public_is_documented():
    for heading, docstring, members in REFERENCE["entries"]():
        assert docstring, heading
        assert not [name for name, text in members if not text], heading
