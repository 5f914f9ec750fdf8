"""The benchmarks are not run with the tests, so a moved name could break one unnoticed."""

import ast
import pkgutil
from pathlib import Path

import benchmarks


def imported_names(path):
    """The dotted names that a file takes from this project, inside functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom) and node.module.startswith(("carmajax", "benchmarks")):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_what_the_benchmarks_import_exists():
    files = Path(benchmarks.__file__).parent.glob("*.py")
    names = {name for path in files for name in imported_names(path)}
    assert names
    for name in sorted(names):
        pkgutil.resolve_name(name)
