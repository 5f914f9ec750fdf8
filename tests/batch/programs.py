"""Batches that the tests run here and in processes of their own.

python -m tests.batch.programs toy|study OUTPUT KEYWORDS_AS_JSON [PORT HOST_NUMBER]
"""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np

import carmajax as cj
from carmajax.batch.engine import Execution, run_batch
from carmajax.core.compiled import compiled
from carmajax.core.tasks import Call

ROOT = Path(__file__).parents[2]


@compiled
def halve(x, floor):
    """A loop whose length depends on the data, like an optimiser's."""
    return jax.lax.while_loop(lambda x: x.sum() > floor, lambda x: x / 2, x)


def toy(item):
    """Members differ in their shapes and their numbers of calls, and one raises half way."""
    x = np.full(1 + item % 2, 10.0 + item)
    for turn in range(1 + item % 3):
        _, *halves = yield [
            Call(halve, (x, 1.0), ahead=True),
            *[Call(halve, (x, 1.0))] * (turn + 1),
        ]
        x = 7 * sum(halves)
    if item == 5:
        raise ValueError("five is bad")
    return {"value": x.sum(), "process": os.getpid()}


def run_toy(count=23, job=toy, name="toy", **keywords):
    execution = Execution(**keywords)
    found = list(run_batch(job, range(count), execution, values=1, identity=lambda: {"job": name}))
    assert sorted(i for i, _ in found) == list(range(count))
    return [record for _, record in sorted(found, key=lambda pair: pair[0])]


def values(records):
    return np.array([record.get("value", np.nan) for record in records])


def run_study(replications=10, **keywords):
    model, driver = cj.CARMA([0.6, 2.0], [1.0, 0.5]), cj.levy.NIG(1.5, 0.5, 0.8)
    study = cj.monte_carlo(
        model, n=500, replications=replications, key=3, driver=driver, **keywords
    )
    return np.stack([study.estimates, study.stderr])


def launch(program, output, *host, devices=1, **keywords):
    """Start this file. No proxy may come between the processes on loopback."""
    environment = {k: x for k, x in os.environ.items() if not k.lower().endswith("_proxy")}
    environment["JAX_NUM_CPU_DEVICES"] = str(devices)
    arguments = [program, output, json.dumps(keywords), *host]
    command = [sys.executable, "-m", "tests.batch.programs", *map(str, arguments)]
    return subprocess.Popen(command, cwd=ROOT, env=environment, stderr=subprocess.PIPE, text=True)


def finish(process, output):
    try:
        errors = process.communicate(timeout=900)[1]
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return dict(np.load(output))


def wait_for(condition):
    for _ in range(30_000):
        if condition():
            return
        time.sleep(0.02)
    raise TimeoutError


def main(program, output, keywords, port=None, host=None):
    if port is not None:
        # Batches use no collectives, whose transport would choose an interface for itself.
        jax.config.update("jax_cpu_collectives_implementation", None)
        jax.distributed.initialize(
            coordinator_address=f"127.0.0.1:{port}",
            coordinator_bind_address=f"127.0.0.1:{port}",
            num_processes=2,
            process_id=int(host),
            local_device_ids=[0],
            cluster_detection_method="deactivate",
        )
    facts = {"devices": jax.local_device_count(), "hosts": jax.process_count()}
    if program == "study":
        np.savez(output, values=run_study(**json.loads(keywords)), **facts)
    else:
        records = run_toy(**json.loads(keywords))
        processes = len({record["process"] for record in records if "process" in record})
        np.savez(output, values=values(records), processes=processes, **facts)


if __name__ == "__main__":
    main(*sys.argv[1:])
