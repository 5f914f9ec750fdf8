"""Run the benchmarks, and print each case beside its peer as a Markdown table."""

import argparse
import importlib
import math
import os
import platform
from pathlib import Path

TOPICS = sorted(
    path.stem
    for path in Path(__file__).parent.glob("[a-z]*.py")
    if "def cases(" in path.read_text()
)


def seconds(value):
    if math.isnan(value):
        return "-"
    return f"{value:.3g} s" if value >= 1 else f"{1e3 * value:.3g} ms"


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument(
        "topics",
        nargs="*",
        help=f"any of {', '.join(TOPICS)} (default: all, or with --device only device)",
    )
    parser.add_argument("--device", default="cpu", help="cpu, cuda or another JAX platform")
    arguments = parser.parse_args()
    if not set(arguments.topics) <= set(TOPICS):
        parser.error(f"the topics are {', '.join(TOPICS)}")
    # The CPU stays available for peers that run only there.
    os.environ["JAX_PLATFORMS"] = ",".join(dict.fromkeys([arguments.device, "cpu"]))
    # Some cases start processes, which share the card.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # First calls are to include compilation.
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)
    os.environ["CARMAJAX_CACHE"] = "0"
    import jax

    import carmajax

    print(
        f"carmajax {carmajax.__version__}, jax {jax.__version__}, {jax.devices()[0].device_kind}, "
        f"{os.cpu_count()} cores, {platform.machine()}\n"
    )
    print("| case | ours | first call | peer | theirs | ratio | check |\n" + "|---" * 7 + "|")
    for topic in arguments.topics or (TOPICS if arguments.device == "cpu" else ["device"]):
        for row in importlib.import_module(f"benchmarks.{topic}").cases():
            ratio = "-" if math.isnan(row.theirs) else f"{row.theirs / row.ours:.3g}"
            times = seconds(row.ours), seconds(row.first), row.peer, seconds(row.theirs)
            print("|", " | ".join([row.case, *times, ratio, row.agreement]), "|", flush=True)


if __name__ == "__main__":
    main()
