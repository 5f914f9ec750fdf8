"""The two process-wide settings that importing the package makes."""

import importlib.util
import itertools
import os
import re
import sys
import traceback
import warnings
from pathlib import Path

_LOOP_OPTION = "xla_cpu_small_while_loop_byte_threshold"
_EXTRA_OPTIONS = "--xla_backend_extra_options="
# From this jaxlib on, loops are as fast without it.
_UNNEEDED_FROM = (0, 12)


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


def caller_level() -> int:
    """The stack level at which a warning points to the user's own line."""
    frames = traceback.walk_stack(sys._getframe(1))
    packages = (frame.f_globals.get("__name__", "").partition(".")[0] for frame, _ in frames)
    # A type checker's wrappers may lie between the package's frames, and around this one.
    inside = itertools.takewhile(("carmajax", "jaxtyping").__contains__, packages)
    return 1 + len(list(itertools.dropwhile("jaxtyping".__eq__, inside)))


def needs_loop_option() -> bool:
    """By jaxlib's version, which is read from its file because that is far quicker than import."""
    try:
        folder = Path(importlib.util.find_spec("jaxlib").origin).parent  # type: ignore[union-attr, arg-type]
        version = re.search(r'\b_version = "(\d+)\.(\d+)', (folder / "version.py").read_text())
    except (AttributeError, OSError, TypeError, ValueError):
        return True
    return version is None or tuple(map(int, version.groups())) < _UNNEEDED_FROM


def has_started() -> bool:
    """Whether JAX has chosen its devices."""
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
    return getattr(bridge, "backends_are_initialized", bool)()


def configure() -> None:
    """Turn on 64-bit mode and the loop option, without importing JAX."""
    flags = os.environ.get("XLA_FLAGS", "")
    if os.environ.get("CARMAJAX_XLA_FLAGS") != "0" and needs_loop_option():
        os.environ["XLA_FLAGS"] = with_loop_option(flags)
        if _LOOP_OPTION not in flags and has_started():
            warnings.warn(
                "JAX was started before carmajax was imported, so fits will run about 20 times "
                "slower; import carmajax before any JAX computation, and before libraries such "
                "as blackjax that make one (in a notebook, restart the kernel)",
                stacklevel=3,
            )
    if "jax" in sys.modules:
        sys.modules["jax"].config.update("jax_enable_x64", True)
    else:
        os.environ["JAX_ENABLE_X64"] = "1"
