"""Rays a second of the thesis-sized model, beside the plain formulation and the matmul limit.

    python -m benchmarks.speed train|scaling LEGO
    python -m benchmarks.speed render RUN

RUN is `paper-lego` of `benchmarks.quality`. The process is set up as the commands set it up, for
the plain formulation too.
"""

import argparse
import dataclasses
import functools
import itertools
import resource
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.plain import plain
from ddnerf_jax.data.batches import draw_batch
from ddnerf_jax.data.scene import Scene, load_scene
from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.outputs import metrics
from ddnerf_jax.settings import Settings, load_settings
from ddnerf_jax.training import devices, process
from ddnerf_jax.training.renderer import Renderer
from ddnerf_jax.training.state import init_state
from ddnerf_jax.training.step import Clock, make_step

Job = Callable[[], Any]

SKIP_EMPTY = 0.02


def fastest(jobs: dict[Any, Job], rounds: int) -> dict[Any, float]:
    """Each job's least time. They take turns, so that a slow spell of the machine hits all."""
    times: dict[Any, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            jax.block_until_ready(job())
            times[name].append(time.perf_counter() - start)
    return {name: min(seconds[1:]) for name, seconds in times.items()}


def _state(settings: Settings) -> Any:
    return devices.replicate(jax.jit(lambda: init_state(settings.method, 0))())


def training(settings: Settings, scene: Scene) -> Job:
    """One step, with the drawing of its batch."""
    views, step = scene.views("train", [0, 1]), make_step(settings, scene.space)
    state, cameras, steps = _state(settings), devices.replicate(views.cameras), itertools.count(1)

    def job() -> Any:
        nonlocal state
        number = next(steps)
        clock = Clock(np.int32(number), *np.array([0.5, 0, 0], np.float32))
        batch = devices.shard(draw_batch(views, settings.config, number))
        state, stats = step(state, cameras, batch, devices.repeat(clock))
        return stats

    return job


def rendering(settings: Settings, scene: Scene) -> Callable[[int, int], Any]:
    """One picture of a given size."""
    renderer, params = Renderer(settings, scene.space, chunk=2048), _state(settings).params
    camera = scene.cameras("train").take([0])
    return lambda width, height: renderer(params, 1.0, camera.resized(width, height))


def _matmul_limit() -> None:
    x, kernel, matmul = jnp.ones((8192, 256)), jnp.ones((256, 256)), jax.jit(jnp.matmul)
    seconds = fastest({"matmul": lambda: matmul(x, kernel)}, 50)["matmul"]
    print(f"float32 matmul: {2 * x.size * 256 / seconds / 1e9:.0f} GFLOP/s")


def _against_plain(label: str, rays: int, took: dict[str, float]) -> None:
    for name, seconds in took.items():
        print(f"{label} {name}: {rays / seconds:.0f} rays/s, {took['plain'] / seconds:.2f}x")


def train(scene: Scene, rounds: int) -> None:
    """The tuned step against the plain one, and DDNeRF against mip-NeRF."""
    _matmul_limit()
    for n in (32, 8):
        tuned = load_settings(["blender"], [f"Model.num_samples={n}"])
        mipnerf = load_settings(["blender", "mipnerf"], [f"Model.num_samples={n}"])
        kinds = {"plain": plain(tuned), "tuned": tuned, "mip-NeRF": mipnerf}
        took = fastest({name: training(each, scene) for name, each in kinds.items()}, rounds)
        _against_plain(f"{n}+{n}", tuned.config.batch_size, took)
        print(f"{n}+{n} DDNeRF's step over mip-NeRF's: {took['tuned'] / took['mip-NeRF']:.3f}")


def render(train_dir: str, rounds: int) -> None:
    """A trained model, exactly and with empty rays skipped, against the plain formulation."""
    _matmul_limit()
    for n in (32, 8):
        exact = load_run(train_dir, gin_params=[f"Model.num_samples={n}"])
        settings, params = exact.settings, devices.replicate(exact.params)
        skipping = dataclasses.replace(settings.config, skip_empty=SKIP_EMPTY)
        kinds = {
            "plain": plain(settings),
            "exact": settings,
            "skipping": Settings(skipping, settings.method),
        }
        shown = {
            name: functools.partial(Renderer(each, exact.space, 2048), params, 1.0)
            for name, each in kinds.items()
        }
        scene = exact.scene()
        views = scene.views("test", np.arange(0, scene.count("test"), 6))
        small = views.cameras.take(0).resized(45, 45)  # Just under one chunk.
        jobs: dict[str, Job] = {name: functools.partial(f, small) for name, f in shown.items()}
        _against_plain(f"{n}+{n}", 45 * 45, fastest(jobs, rounds))
        for name in ("exact", "skipping"):
            psnrs = [
                metrics.psnr(shown[name](views.cameras.take(i)).color, views.image(i, 1.0))
                for i in range(len(views))
            ]
            print(f"{n}+{n} {name}: {np.mean(psnrs):.3f} dB")


def scaling(scene: Scene, rounds: int) -> None:
    """Time against rays and samples, and memory against the picture's size, with `small`."""
    jobs = {}
    for rays, n in ((1024, 16), (4096, 16), (16384, 16), (1024, 32), (1024, 64)):
        bindings = [f"Config.batch_size={rays}", f"Model.num_samples={n}"]
        jobs[rays, n] = training(load_settings(["blender", "small"], bindings), scene)
    for (rays, n), seconds in fastest(jobs, rounds).items():
        print(f"{rays} rays, {n}+{n} samples: {1e6 * seconds / (2 * n * rays):.2f} µs a sample")
    picture = rendering(load_settings(["blender", "small"], ["Model.num_samples=2"]), scene)
    for side in (100, 800, 2530):
        picture(side, side)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"after rendering {side}x{side}: peak memory {peak:.0f} MiB")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=("train", "render", "scaling"))
    parser.add_argument("folder", help="a Blender scene, or for render a run on one")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    process.keep_freed_memory()
    process.cache_compilations()
    if args.part == "render":
        devices.split_cpu()
    print(f"Devices: {devices.describe()}")
    if args.part == "render":
        render(args.folder, args.rounds)
    else:
        scene = load_scene(args.folder, load_settings(["blender"]).config)
        (train if args.part == "train" else scaling)(scene, args.rounds)


if __name__ == "__main__":
    main()
