"""The command line: arguments in, text out. JAX is imported only once the arguments are parsed."""

import importlib
import os
import sys
import warnings
from collections.abc import Sequence

from carmajax.cli.arguments import parser


def _note(message: object, *_: object, **__: object) -> None:
    print("carmajax: note:", message, file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command, and return the exit status."""
    arguments = parser().parse_args(argv)
    os.environ.setdefault("MPLBACKEND", "agg")
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _note
            importlib.import_module(f"carmajax.cli.{arguments.command}").run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except KeyboardInterrupt:
        print("carmajax: interrupted", file=sys.stderr)
        return 130
    except Exception as error:
        message = str(error)
        if isinstance(error, OSError) and error.filename:
            message = f"{error.filename}: {error.strerror}"
        elif not isinstance(error, ValueError | TypeError | OSError | ImportError):
            message = f"{type(error).__name__}: {message}"
        print("carmajax: error:", " ".join(message.split()), file=sys.stderr)
        return 1
    return 0
