"""What an H100 would run: kernels launched, waits for the host, and scratch memory.

These are counts from XLA's compiled program, and no timings. They need JAX's CUDA plugin
(`pip install ".[cuda]"`) but no card. A loop of unknown length counts as ten turns.

    python -m benchmarks.counts CASE    # one case, with its loops
"""

import importlib.util
import json
import math
import os
import re
import subprocess
import sys
from functools import cache, partial
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import carmajax as cj
from benchmarks.harness import Row
from carmajax.batch import engine, programs

MEMBERS, POINTS, OPEN_TURNS = 16_384, 180, 10
OSCILLATOR = cj.CARMA([0.6, 2.0], [1.0, 0.5])
H100 = f"""
platform_name: "CUDA" device_description_str: "H100"
gpu_device_info {{
  cuda_compute_capability {{ major: 9 }}
  core_count: 132 fpus_per_core: 128 clock_rate_ghz: 1.98
  device_memory_size: {80 * 10**9} memory_bandwidth: 3352320000000 l2_cache_size: {50 * 2**20}
  threads_per_warp: 32 threads_per_block_limit: 1024 threads_per_core_limit: 2048
  registers_per_block_limit: 65536 registers_per_core_limit: 65536
  shared_memory_per_block: 49152 shared_memory_per_block_optin: 232448
  shared_memory_per_core: 233472
  block_dim_limit_x: {2**31 - 1} block_dim_limit_y: 65535 block_dim_limit_z: 65535
}}"""
NO_KERNEL = ("after-all", "bitcast", "constant", "get-tuple-element", "parameter", "tuple")


def for_the_card(function, *arguments):
    """Return the compiled program. Only the shapes of the arguments matter."""
    from jax.experimental import topologies

    card = topologies.get_topology_desc("h100", "cuda", target_config=H100, topology="1x1x1")
    place = jax.sharding.SingleDeviceSharding(card.devices[0])
    shapes = jax.eval_shape(lambda *x: x, *arguments)
    shapes = jax.tree.map(lambda x: x.update(sharding=place), shapes)
    return jax.jit(function).lower(*shapes).compile({"xla_gpu_autotune_level": "0"})


def tally(text, told=lambda line: None):
    """Return the launches and the waits of a program in HLO, with the dearer side of a branch."""
    blocks = re.findall(r"^(ENTRY )?%?([\w.-]+) \(.*\{\n((?:  .*\n)+)\}", text, re.M)
    bodies = {"ENTRY" if entry else name: body for entry, name, body in blocks}

    @cache
    def cost(name):
        total = np.zeros(2, int)
        for line in bodies[name].splitlines():
            kind = re.search(r" = .*? ([a-z][\w-]*)\(", line)[1]
            parts = dict(re.findall(r"\b(body|condition|to_apply)=%?([\w.-]+)", line))
            if kind == "while" and (known := re.search(r'trip_count":\{"n":"(\d+)"', line)):
                told(f"{known[1]} turns of {cost(parts['body'])}")
                total += int(known[1]) * cost(parts["body"])
            elif kind == "while":
                told(f"an unknown number of turns of {cost(parts['body'])}")
                total += OPEN_TURNS * (cost(parts["body"]) + cost(parts["condition"]) + [0, 1])
            elif kind == "conditional":
                sides = "".join(re.findall(r"computations?=(\{.*?\}|%[\w.-]+)", line))
                total += max(map(cost, re.findall(r"%([\w.-]+)", sides)), key=tuple) + [0, 1]
            elif kind == "call":
                total += cost(parts["to_apply"])
            else:
                total[0] += kind not in NO_KERNEL
        return total

    return cost("ENTRY").tolist()


def survey(order):
    curves = jax.ShapeDtypeStruct((MEMBERS, POINTS), float)
    fits = jax.vmap(lambda y, t: cj.estimate(y, order, t=t, yerr=0.1))
    return for_the_card(fits, curves, curves), MEMBERS


def study(model, **keywords):
    """The program that `monte_carlo` would send to the card."""
    with mock.patch.object(engine, "run_bulk", side_effect=InterruptedError) as asked:
        try:
            cj.monte_carlo(model, n=2000, replications=MEMBERS, key=0, **keywords)
        except InterruptedError:
            bulk = asked.call_args.args[0]
    chunk = partial(programs.chunk, bulk.kernel, bulk.piece, True)
    return for_the_card(chunk, bulk.shared, bulk.arguments(bulk.members), MEMBERS), MEMBERS


def bivariate_study():
    from benchmarks.batch import BIVARIATE, NIG

    return study(BIVARIATE, driver=NIG)


def long_series(rows):
    def loglik(params, y, t):
        return cj.loglik(OSCILLATOR.with_params(params), y, t=t, yerr=0.1)

    series = jax.ShapeDtypeStruct((rows,), float)
    return for_the_card(jax.value_and_grad(loglik), OSCILLATOR.params, series, series), rows


CASES = {
    "walks": (f"CARMA(1, 0), {MEMBERS:,} curves of {POINTS} points", partial(survey, (1, 0))),
    "curves": ("CARMA(2, 1), the same", partial(survey, (2, 1))),
    "nig": (f"bivariate NIG study, {MEMBERS:,} paths of 2000", bivariate_study),
    "whittle": (
        "CARMA(2, 1) Whittle study, the same",
        partial(study, OSCILLATOR, method="whittle"),
    ),
} | {
    str(2**k): (f"value and gradient, one series of {2**k:,}", partial(long_series, 2**k))
    for k in (14, 17, 20)
}


def cases():
    plugins = (importlib.util.find_spec(f"jax_cuda{version}_plugin") for version in (12, 13))
    if not any(plugins):
        yield Row("counts for an H100", math.nan, "", math.nan, agreement="needs the extra cuda")
        return
    for name, (title, _) in CASES.items():
        # A process of its own, which leaves any real card alone.
        output = subprocess.check_output(
            [sys.executable, "-m", "benchmarks.counts", name],
            cwd=Path(__file__).parents[1],
            env=os.environ | {"JAX_PLATFORMS": "cpu"},
            text=True,
        )
        launches, waits, scratch = json.loads(output.splitlines()[-1])
        figures = f"{launches:,} launches, {waits:,} waits, {scratch / 1000:.3g} KB for each"
        yield Row(f"H100: {title}", math.nan, "", math.nan, agreement=figures)


if __name__ == "__main__":
    program, size = CASES[sys.argv[1]][1]()
    counted = tally(program.as_text(), print)
    print(json.dumps([*counted, program.memory_analysis().temp_size_in_bytes / size]))
