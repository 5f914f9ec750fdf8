"""The public names, signatures and command-line options are pinned in `public_api.txt`.

A line may be added there, and a signature may gain optional keywords. Nothing may go or change.
"""

import re
from pathlib import Path

import carmajax as cj
from carmajax.cli.arguments import parser
from tests import surface as public

HERE = Path(__file__).parent


def surface():
    commands = parser()._subparsers._group_actions[0].choices
    options = [
        f"carmajax {name} {option}"
        for name, command in commands.items()
        for action in command._actions
        for option in action.option_strings
    ]
    return public.surface() + options


def test_the_public_surface_is_pinned():
    assert surface() == (HERE / "public_api.txt").read_text(encoding="utf-8").splitlines()


def test_the_reference_lists_every_name():
    reference = (HERE.parent / "docs" / "api.md").read_text(encoding="utf-8")
    listed = re.findall(r"`(?:cj|carmajax)\.([\w.]+)`", reference.partition("\n## ")[2])
    names = [name for name in cj.__all__ if name not in public.MODULES]
    names += [f"{title}.{name}" for title, x in public.MODULES.items() for name in x.__all__]
    assert sorted(listed) == sorted(names + public.RESULTS)


def test_everything_public_is_documented():
    for heading, docstring, members in public.entries():
        assert docstring, heading
        assert not [name for name, text in members if not text], heading
