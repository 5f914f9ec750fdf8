"""The process-wide settings."""

import os
import subprocess
import sys

import jaxlib.version
import pytest

from carmajax.core.runtime import needs_loop_option, with_loop_option

OPTION = "xla_cpu_small_while_loop_byte_threshold"


def test_the_users_flags_are_kept():
    own = f"--xla_backend_extra_options={OPTION}=7"
    assert with_loop_option(own) == own
    merged = with_loop_option("--other=1 --xla_backend_extra_options=a=b")
    assert merged.startswith("--other=1 ") and merged.endswith(",a=b") and OPTION in merged


def test_import_turns_on_64_bits_and_the_flag_has_a_switch():
    code = "import os, carmajax, jax; print(jax.config.jax_enable_x64, os.environ['XLA_FLAGS'])"
    environment = {**os.environ, "CARMAJAX_XLA_FLAGS": "0", "XLA_FLAGS": "", "JAX_ENABLE_X64": "0"}
    output = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert output.stdout.split() == [b"True"]


@pytest.mark.parametrize("first", ["import jax", "import jax; jax.numpy.ones(1)"])
def test_one_warning_if_jax_was_started_first(first):
    command = [sys.executable, "-c", f"{first}; import carmajax; carmajax.CARMA"]
    errors = subprocess.run(command, env=os.environ | {"XLA_FLAGS": ""}, capture_output=True).stderr
    assert errors.count(b"import carmajax before") == ("ones" in first and needs_loop_option())


def test_the_option_is_set_only_where_it_helps():
    assert needs_loop_option() == (jaxlib.version.__version_info__ < (0, 12))
    assert (OPTION in os.environ.get("XLA_FLAGS", "")) == needs_loop_option()
