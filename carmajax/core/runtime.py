"""The two process-wide settings that importing the package makes."""

import os
import sys

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="


def with_loop_option(flags: str) -> str:
    """Add the option that lets XLA compile a filter's loop into one native kernel.

    By default XLA does so only for loop bodies under 1 KB, and larger ones run 10 to 35 times
    slower. A threshold that the user has chosen stays, as do their other options.
    """
    if _LOOP_OPTION in flags:
        return flags
    option = f"{_EXTRA_OPTIONS}{_LOOP_OPTION}={2**20}"
    if _EXTRA_OPTIONS in flags:
        return flags.replace(_EXTRA_OPTIONS, f"{option},")
    return f"{flags} {option}".strip()


def configure() -> None:
    """Turn on 64-bit mode and the loop option, without importing JAX."""
    if os.environ.get("CARMAJAX_XLA_FLAGS") != "0":
        os.environ["XLA_FLAGS"] = with_loop_option(os.environ.get("XLA_FLAGS", ""))
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
