"""The notebooks are stored with their figures, and run. CARMAJAX_REFRESH=1 stores them anew."""

import os
from pathlib import Path

import nbclient
import nbformat
import pytest

NOTEBOOKS = sorted((Path(__file__).parents[1] / "notebooks").glob("*.ipynb"))
each = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def figures(notebook):
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    return sum("image/png" in output.get("data", {}) for output in outputs)


def is_notice(output):
    """Whether an output holds only what a wait left behind, which depends on the machine."""
    # A progress bar that has erased itself leaves blanks.
    lines = filter(str.strip, output.get("text", "").splitlines())
    return output.get("name") == "stderr" and all(
        x.startswith("carmajax: compiling") for x in lines
    )


@each
def test_stored_with_figures(path):
    assert figures(nbformat.read(path, as_version=4)) > 0


@pytest.mark.slow
@each
def test_runs(path, tmp_path, monkeypatch):
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stored, fresh = (nbformat.read(path, as_version=4) for _ in range(2))
    nbclient.NotebookClient(
        fresh,
        timeout=1800,
        resources={"metadata": {"path": tmp_path}},
        record_timing=False,
        coalesce_streams=True,
    ).execute()
    assert figures(fresh) == figures(stored)
    if os.environ.get("CARMAJAX_REFRESH") == "1":
        for cell in fresh.cells:
            if "outputs" in cell:
                cell.outputs = [output for output in cell.outputs if not is_notice(output)]
        nbformat.write(fresh, path)
