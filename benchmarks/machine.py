"""How training uses a machine. Each part takes about a minute or less on two idle cores.

python -m benchmarks.machine start LEGO    # from the command to the first step
python -m benchmarks.machine host LEGO     # the host's work, with 1 and 8 CPU devices
python -m benchmarks.machine cores LEGO    # a step, with 2 and 16 CPUs reported
python -m benchmarks.machine serial RUN    # the kernels' work that 16 threads cannot share
"""

import argparse
import collections
import contextlib
import heapq
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

_THREADS = 16
_MEASURE = """
import json, os, sys
cpus, *arguments = json.loads(sys.argv[1])
if cpus:
    os.cpu_count, os.sched_getaffinity = lambda: cpus, lambda _: set(range(cpus))
from ddnerf_jax.cli import flags
from ddnerf_jax.jobs import benchmark
flags.tune_process()
print(json.dumps(benchmark.measure(*arguments)._asdict()))
"""


def _measure(cpus: int, arguments: list[Any], **environment: str) -> dict[str, Any]:
    """`ddnerf benchmark`'s figures, from a process of its own."""
    command = [sys.executable, "-c", _MEASURE, json.dumps([cpus, *arguments])]
    output = subprocess.check_output(command, env=os.environ | environment, text=True)
    return json.loads(output.splitlines()[-1])


def start(lego: str) -> None:
    """Until the default run prints its first step, with an empty cache and then with a full one."""
    with tempfile.TemporaryDirectory() as folder:
        for cache in ("empty", "full", "full"):
            command = [sys.executable, "-m", "ddnerf_jax", "train", "--data_dir", lego]
            command += ["--train_dir", tempfile.mkdtemp(dir=folder)]
            command += ["--gin_param", "Config.print_every=1"]
            environment, began = os.environ | {"XDG_CACHE_HOME": folder}, time.monotonic()
            with subprocess.Popen(command, env=environment, stdout=-1, text=True) as training:
                next(line for line in training.stdout or () if line.startswith("step 1 "))
                print(f"With the cache {cache}: {time.monotonic() - began:.1f} s", flush=True)
                training.kill()


def host(lego: str) -> None:
    """At 16,384 rays a device. The model has `fast`'s arrays, but is small, so that it is quick."""
    small = ["Config.factor=4", "Grid.hash_rows=4096", "Grid.proposal_size=16"]
    small += ["Grid.proposal_samples=4", "SurfaceGrid.samples=4", "Model.num_samples=4"]
    for place, count in (("devices", 1), ("devices", 8), ("host", 1)):
        bindings = [*small, f"Config.batch_size={16384 * count}", f"Config.draw_on='{place}'"]
        arguments = [lego, ["blender", "fast"], bindings, 0.1]
        found = _measure(0, arguments, JAX_NUM_CPU_DEVICES=str(count))
        print(
            f"{count} x 16,384 rays, drawn on the {place}: {1e3 * found['host']:.2f} ms", flush=True
        )


def cores(lego: str) -> None:
    """The default step. XLA's threads stay as many as the cores that there are."""
    for cpus in (2, 16, 2, 16):
        found = _measure(cpus, [lego, [], [], 5])
        print(
            f"{cpus} CPUs reported: {1e3 * found['step']:.1f} ms a step, "
            f"{1e3 * found['busy']:.1f} of processor time, {found['faults']:.0f} page faults",
            flush=True,
        )


def makespan(tasks: np.ndarray, threads: int) -> float:
    """When the last of the tasks ends, if each thread takes the next as soon as it is free."""
    free = [0.0] * threads
    for seconds in tasks:
        heapq.heapreplace(free, free[0] + seconds)
    return max(free)


def serial(train_dir: str) -> None:
    """Times every task of a trained run's step, one at a time, and deals them to 16 threads."""
    from benchmarks.limits import training
    from benchmarks.standalone.program import Program, compile_program
    from ddnerf_jax.jobs.run import load_run
    from ddnerf_jax.kernels import build, library

    run, path = load_run(train_dir), Path("build/standalone", build.digest()[:16])
    if not path.exists():
        compile_program(path, build.VARIANTS[library.supported()[0]])
    with (
        contextlib.closing(Program([str(path)], 1)) as program,
        mock.patch.object(library, "chosen", lambda: program),
    ):
        step, _ = training(run)
        rounds = collections.defaultdict(list)
        for program.threads in (1, _THREADS) * 3:
            program.timings.clear()
            np.asarray(step())
            sums: Any = collections.defaultdict(lambda: np.zeros(3))
            for kernel, seconds, stages in program.timings:
                alone = seconds - sum(map(sum, stages))
                shared = sum(makespan(tasks, program.threads) for tasks in stages)
                sums[kernel] += (alone + shared, alone, sum(map(len, stages)))
            for kernel, values in [*sums.items(), ("all", sum(sums.values()))]:
                rounds[kernel, program.threads].append(values)
    print(f"{'ms a step':<28}{'1 thread':>9}{f'{_THREADS} threads':>12}{'serial':>8}{'tasks':>7}")
    for kernel in dict.fromkeys(kernel for kernel, _ in rounds):
        (one, _, _), (many, alone, tasks) = (np.min(rounds[kernel, n], 0) for n in (1, _THREADS))
        print(f"{kernel:<28}{1e3 * one:9.2f}{1e3 * many:12.2f}{1e3 * alone:8.2f}{tasks:7.0f}")


def main() -> None:
    parts = {part.__name__: part for part in (start, host, cores, serial)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("folder", help="a Blender scene, or for serial a run of a grid")
    args = parser.parse_args()
    parts[args.part](args.folder)


if __name__ == "__main__":
    main()
