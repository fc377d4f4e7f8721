"""Rays a second of the thesis-sized model, beside the plain formulation and the matmul limit.

python -m benchmarks.speed --data_dir LEGO paper|scaling
"""

import argparse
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
from ddnerf_jax.settings import Settings, load_settings
from ddnerf_jax.training import devices, process
from ddnerf_jax.training.renderer import Renderer
from ddnerf_jax.training.state import init_state
from ddnerf_jax.training.step import Clock, make_step

Job = Callable[[], Any]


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


def paper(scene: Scene, rounds: int) -> None:
    """The tuned path against the plain one, and DDNeRF against mip-NeRF."""
    x, kernel, matmul = jnp.ones((8192, 256)), jnp.ones((256, 256)), jax.jit(jnp.matmul)
    seconds = fastest({"matmul": lambda: matmul(x, kernel)}, 50)["matmul"]
    print(f"float32 matmul: {2 * x.size * 256 / seconds / 1e9:.0f} GFLOP/s")
    for n in (32, 8):
        tuned = load_settings(["blender"], [f"Model.num_samples={n}"])
        mipnerf = load_settings(["blender", "mipnerf"], [f"Model.num_samples={n}"])
        jobs = {"mip-NeRF": training(mipnerf, scene)}
        for name, settings in (("tuned", tuned), ("plain", plain(tuned))):
            jobs[f"train {name}"] = training(settings, scene)
            jobs[f"render {name}"] = functools.partial(rendering(settings, scene), 64, 32)
        took = fastest(jobs, rounds)
        for job in ("train", "render"):
            ours, theirs = (2048 / took[f"{job} {name}"] for name in ("tuned", "plain"))
            print(f"{n}+{n} {job}: {ours:.0f} rays/s, plain {theirs:.0f}, {ours / theirs:.2f}x")
        print(
            f"{n}+{n} DDNeRF's step over mip-NeRF's: {took['train tuned'] / took['mip-NeRF']:.3f}"
        )


def scaling(scene: Scene, rounds: int) -> None:
    """Time against rays and samples, and memory against the picture's size, with `small`."""
    jobs = {}
    for rays, n in ((1024, 16), (4096, 16), (16384, 16), (1024, 32), (1024, 64)):
        bindings = [f"Config.batch_size={rays}", f"Model.num_samples={n}"]
        jobs[rays, n] = training(load_settings(["blender", "small"], bindings), scene)
    for (rays, n), seconds in fastest(jobs, rounds).items():
        print(f"{rays} rays, {n}+{n} samples: {1e6 * seconds / (2 * n * rays):.2f} µs a sample")
    render = rendering(load_settings(["blender", "small"], ["Model.num_samples=2"]), scene)
    for side in (100, 800, 2530):
        render(side, side)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"after rendering {side}x{side}: peak memory {peak:.0f} MiB")


def main() -> None:
    parts = {"paper": paper, "scaling": scaling}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--data_dir", required=True, help="a Blender scene")
    parser.add_argument("--rounds", type=int, default=3)
    args = parser.parse_args()
    process.keep_freed_memory()
    process.cache_compilations()
    devices.split_cpu()
    print(f"Devices: {devices.describe()}")
    parts[args.part](load_scene(args.data_dir, load_settings(["blender"]).config), args.rounds)


if __name__ == "__main__":
    main()
