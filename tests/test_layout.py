"""The rules of the layout that the import check does not cover."""

import ast
import re
from pathlib import Path

import numpy as np
import pytest
from jaxtyping import TypeCheckError

import carmajax as cj
from carmajax.linalg import polynomials
from carmajax.models.base import Model

PACKAGE = Path(cj.__file__).parent
SOURCES = {
    path.relative_to(PACKAGE).as_posix(): path.read_text(encoding="utf-8")
    for path in PACKAGE.rglob("*.py")
}


def test_modules_are_imported_by_statement_where_the_layer_check_sees_them():
    by_name = re.compile(r"import_module|__import__|sys\.modules\W+.*carmajax|lazy_loader|runpy")
    found = {name for name, text in SOURCES.items() if by_name.search(text)}
    # These two only put off the loading of the public names and of the subcommands.
    assert found == {"__init__.py", "cli/__init__.py"}


def test_folders_stay_small():
    folders = [name.rpartition("/")[0] for name in SOURCES if not name.endswith("__init__.py")]
    assert {x for x in folders if folders.count(x) > 15} == set()


def test_only_models_and_argument_checks_ask_for_a_family():
    exported = (getattr(cj, name) for name in cj.__all__)
    families = {x.__name__ for x in exported if isinstance(x, type) and issubclass(x, Model)}
    assert {"CARMA", "Parametric", "SVARMA"} <= families
    asking = {
        name
        for name, text in SOURCES.items()
        for node in ast.walk(ast.parse(text))
        if isinstance(node, ast.Call)
        and ast.unparse(node.func) in ("isinstance", "issubclass")
        and families & set(re.findall(r"\w+", ast.unparse(node.args[1])))
    }
    assert {name for name in asking if not name.startswith(("models/", "api/"))} == set()


def test_any_is_rare():
    lines = [line for text in SOURCES.values() for line in text.splitlines()]
    assert sum(bool(re.search(r"\bAny\b", line)) for line in lines) < 150


def test_annotated_shapes_are_enforced_in_the_tests():
    with pytest.raises(TypeCheckError, match="factors"):
        polynomials.from_factors(np.ones((2, 2)))
