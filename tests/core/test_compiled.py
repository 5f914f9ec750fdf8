"""Compiled programs do not use up a process's memory mappings."""

import subprocess
import sys
from pathlib import Path

import pytest

PROGRAM = """
import jax.numpy as jnp, numpy as np, carmajax
from pathlib import Path
from carmajax.core import compiled
from carmajax.core.compilation import programs

used = lambda: Path("/proc/self/maps").read_bytes().count(b"\\n")
function = compiled.compiled(lambda x: jnp.sin(x).cumsum().sum())
function(np.ones(1))
before = used()
if {guarded}:
    programs._CROWDED = (before + 20) / int(Path("/proc/sys/vm/max_map_count").read_text())
for n in range(2, 22):
    assert np.isclose(function(np.ones(n)), np.sin(1) * n * (n + 1) / 2)
print(used() - before)
"""


@pytest.mark.slow
@pytest.mark.skipif(not Path("/proc/self/maps").exists(), reason="the limit is Linux's")
def test_programs_are_dropped_before_the_mappings_run_out():
    free, guarded = (
        int(subprocess.check_output([sys.executable, "-c", PROGRAM.format(guarded=x)]))
        for x in (False, True)
    )
    assert guarded < free / 2
