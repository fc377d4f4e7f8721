"""A grid's step and render beside the machine's limits, and the step's time in each kernel.

    python -m benchmarks.limits RUN

RUN is a trained run of a still grid: what the kernels can skip depends on what has been learned.
"""

import argparse
import collections
import itertools
import os
import re
import tempfile
import time
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.speed import Job, fastest, matmul_rate
from ddnerf_jax import kernels
from ddnerf_jax.data.views import Views
from ddnerf_jax.jobs.run import Run, load_run
from ddnerf_jax.kernels.library import SWITCH
from ddnerf_jax.machine import devices, process
from ddnerf_jax.store import checkpoints
from ddnerf_jax.training.feeds import make_feed
from ddnerf_jax.training.renderer import Renderer
from ddnerf_jax.training.step import Clock

_SIDE = 400  # Of the rendered image.


def random_read_rate(size: int) -> float:
    """Reads a second, at random places among `size` floats."""
    table, rng = jnp.ones(size), np.random.default_rng(0)
    index = jnp.asarray(rng.integers(size, size=2**22, dtype=np.int32))
    read = jax.jit(lambda table, index: table.at[index].get(mode="promise_in_bounds"))
    return index.size / fastest({"read": lambda: read(table, index)}, 10)["read"]


def streaming_rate(size: int) -> float:
    """Bytes a second, read and written, when `size` floats are updated in place."""
    array, add = jnp.ones(size), jax.jit(lambda x: x + 1, donate_argnums=0)

    def job() -> Any:
        nonlocal array
        array = add(array)
        return array

    return 8 * size / fastest({"add": job}, 10)["add"]


def training(run: Run, views: Views | None = None) -> tuple[Job, str]:
    """One step from the run's checkpoint, with the drawing of its batch, and the step's program."""
    scene, checkpoint = run.scene(), checkpoints.load(run.train_dir, run.settings.method)
    images = views or scene.views("train")
    feed = make_feed(run.settings, scene, lambda: images, checkpoint)
    feed.state, numbers = devices.replicate(checkpoint.state), itertools.count(run.step + 1)

    def job() -> Any:
        number = next(numbers)
        return feed.start(feed.draw(number), Clock.at(number, run.progress))

    return job, feed.lower(feed.state).compile().as_text() or ""


def rendering(run: Run, views: Views) -> Job:
    """One image."""
    renderer, params = Renderer(run.settings, run.space), devices.replicate(run.params)
    camera = views.cameras.take([0]).resized(_SIDE, _SIDE)
    return lambda: renderer(params, run.progress, camera)


def kernel_seconds(job: Job, program: str, rounds: int) -> collections.Counter[str]:
    """The median time of each kernel in `job`, summed over its calls. Kernels may overlap."""
    names = dict(re.findall(r'%([\w.]+) = .* custom-call\(.*kernel = \\?"(\w+)', program))
    durations = collections.defaultdict(list)
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            fastest({"job": job}, rounds)
        (path,) = Path(folder).rglob("*.xplane.pb")
        for plane in jax.profiler.ProfileData.from_file(str(path)).planes:
            for event in (event for line in plane.lines for event in line.events):
                if event.name in names:
                    durations[event.name].append(event.duration_ns / 1e9)
    seconds: Any = collections.Counter()
    for operation, values in durations.items():
        seconds[names[operation]] += np.median(values)
    return seconds


def cpu_seconds(job: Job, rounds: int) -> float:
    """The mean processor time of `job`, on all threads."""
    start = time.process_time()
    for _ in range(rounds):
        jax.block_until_ready(job())
    return (time.process_time() - start) / rounds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run")
    parser.add_argument("--rounds", type=int, default=20)
    args = parser.parse_args()
    process.keep_freed_memory()
    process.cache_compilations()
    run = load_run(args.run)
    scene, sizes = run.scene(), [x.size for x in jax.tree.leaves(run.params)]
    views = scene.views("train")

    print(f"Devices: {devices.describe()}\nKernels: {kernels.describe()}")
    print(f"float32 matmul: {matmul_rate() / 1e9:.0f} GFLOP/s")
    print(f"Random reads in the largest table: {random_read_rate(max(sizes)) / 1e6:.0f} million/s")
    print(f"Streaming through Adam's arrays: {streaming_rate(4 * sum(sizes)) / 1e9:.1f} GB/s")

    steps, renders, programs = {}, {}, {}
    for path, choice in (("native", os.environ.get(SWITCH, "auto")), ("JAX", "jax")):
        with mock.patch.dict(os.environ, {SWITCH: choice}):
            steps[path], programs[path] = training(run, views)
            renders[path] = rendering(run, views)
            steps[path](), renders[path]()  # The path is chosen when they are traced.
    for label, jobs, rays, rounds in (
        ("Step", steps, run.settings.config.batch_size, args.rounds),
        ("Render", renders, _SIDE**2, max(args.rounds // 10, 1)),
    ):
        for path, seconds in fastest(jobs, rounds).items():
            print(
                f"{label}, {path}: {1e3 * seconds:.1f} ms, {rays / seconds:,.0f} rays/s, "
                f"{1e3 * cpu_seconds(jobs[path], rounds):.1f} ms of processor time",
                flush=True,
            )
    for name, seconds in kernel_seconds(
        steps["native"], programs["native"], args.rounds
    ).most_common():
        print(f"{1e3 * seconds:8.2f} ms  {name}")


if __name__ == "__main__":
    main()
