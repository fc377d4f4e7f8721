"""Rays a second of the thesis-sized model, beside the plain formulation and the matmul limit.

    python -m benchmarks.speed train|scaling LEGO
    python -m benchmarks.speed render RUN

RUN is `paper-lego` of `benchmarks.quality`. The plain formulation is timed twice: in this process,
which is set up as the commands set it up, and in a stock one, as another program would run it.
"""

import argparse
import functools
import itertools
import multiprocessing
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.plain import plain
from ddnerf_jax.data.drawing.batches import draw_batch
from ddnerf_jax.data.scene import Scene, load_scene
from ddnerf_jax.data.views import Views
from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.machine import devices, process
from ddnerf_jax.outputs import metrics
from ddnerf_jax.settings import Settings, load_settings
from ddnerf_jax.training.renderer import Renderer, Rendering
from ddnerf_jax.training.state import init_state
from ddnerf_jax.training.step import Clock, make_step

Job = Callable[[], Any]

SKIPPING = ("Config.skip_empty=0.02", "Config.skip_stride=3")
_SIDE = 90  # Of the timed images, which fill just under four chunks.
_STOCK = "plain, stock process"


def fastest(jobs: dict[Any, Job], rounds: int) -> dict[Any, float]:
    """Each job's least time. They take turns, so that a slow spell of the machine hits all."""
    times: dict[Any, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            jax.block_until_ready(job())
            times[name].append(time.perf_counter() - start)
    return {name: min(seconds[1:]) for name, seconds in times.items()}


@functools.cache
def _job(make: Callable[..., Job], *args: Any) -> Job:
    return make(*args)


def _do(make: Callable[..., Job], *args: Any) -> None:
    jax.block_until_ready(_job(make, *args)())


def in_stock_process(make: Callable[..., Job], *args: Any) -> Job:
    """The job `make(*args)`, in a process with the allocator's and JAX's own settings."""
    worker = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
    return lambda: worker.submit(_do, make, *args).result()


def _state(settings: Settings) -> Any:
    return devices.replicate(jax.jit(lambda: init_state(settings.method, 0))())


def training(settings: Settings, scene: Scene) -> Job:
    """One step, with the drawing of its batch."""
    views, step = scene.views("train", [0, 1]), make_step(settings, scene.space)
    state, cameras, steps = _state(settings), devices.replicate(views.cameras), itertools.count(1)

    def job() -> Any:
        nonlocal state
        number = next(steps)
        clock = Clock.at(number, 0.5)
        batch = devices.shard(draw_batch(views, settings.config, number))
        state, stats = step(state, cameras, batch, devices.repeat(clock))
        return stats

    return job


def rendering(settings: Settings, scene: Scene) -> Callable[[int, int], Any]:
    """One image of a given size."""
    renderer, params = Renderer(settings, scene.space, chunk=2048), _state(settings).params
    camera = scene.cameras("train").take([0])
    return lambda width, height: renderer(params, 1.0, camera.resized(width, height))


def matmul_rate() -> float:
    """Operations a second in a float32 matmul on all cores."""
    x, kernel, matmul = jnp.ones((8192, 256)), jnp.ones((256, 256)), jax.jit(jnp.matmul)
    seconds = fastest({"matmul": lambda: matmul(x, kernel)}, 50)["matmul"]
    return 2 * x.size * 256 / seconds


def _against_plain(label: str, rays: int, took: dict[str, float]) -> None:
    for name, seconds in took.items():
        ratios = f"{took['plain'] / seconds:.2f}x plain, {took[_STOCK] / seconds:.2f}x stock"
        print(f"{label} {name}: {rays / seconds:.0f} rays/s, {ratios}", flush=True)


def _paper_step(lego: str, n: int, kind: str) -> Job:
    files = ["blender", "mipnerf"] if kind == "mip-NeRF" else ["blender"]
    settings = load_settings(files, [f"Model.num_samples={n}"])
    scene = load_scene(lego, settings.config)
    return training(plain(settings) if kind == "plain" else settings, scene)


def train(lego: str, rounds: int) -> None:
    """The tuned step against the plain one, and DDNeRF against mip-NeRF."""
    for n in (32, 8):
        jobs = {_STOCK: in_stock_process(_paper_step, lego, n, "plain")}
        jobs |= {kind: _paper_step(lego, n, kind) for kind in ("plain", "tuned", "mip-NeRF")}
        took = fastest(jobs, rounds)
        _against_plain(f"{n}+{n}", load_settings(["blender"]).config.batch_size, took)
        print(f"{n}+{n} DDNeRF's step over mip-NeRF's: {took['tuned'] / took['mip-NeRF']:.3f}")


@functools.cache
def _renderer(train_dir: str, n: int, kind: str) -> tuple[Callable[..., Rendering], Views]:
    """What renders a camera in the manner `kind`, and every sixth test view."""
    bindings = [f"Model.num_samples={n}", *(SKIPPING if kind == "skipping" else ())]
    run = load_run(train_dir, gin_params=bindings)
    renderer = Renderer(plain(run.settings) if kind == "plain" else run.settings, run.space, 2048)
    scene = run.scene()
    views = scene.views("test", np.arange(0, scene.count("test"), 6))
    return functools.partial(renderer, devices.replicate(run.params), 1.0), views


def _paper_image(train_dir: str, n: int, kind: str) -> Job:
    draw, views = _renderer(train_dir, n, kind)
    return functools.partial(draw, views.cameras.take(0).resized(_SIDE, _SIDE))


def render(train_dir: str, rounds: int) -> None:
    """A trained model, exactly and with empty rays skipped, against the plain formulation."""
    for n in (32, 8):
        jobs = {_STOCK: in_stock_process(_paper_image, train_dir, n, "plain")}
        jobs |= {k: _paper_image(train_dir, n, k) for k in ("plain", "exact", "skipping")}
        _against_plain(f"{n}+{n}", _SIDE**2, fastest(jobs, rounds))
        for kind in ("exact", "skipping"):
            draw, views = _renderer(train_dir, n, kind)
            psnrs = [
                metrics.psnr(draw(views.cameras.take(i)).color, views.image(i, 1.0))
                for i in range(len(views))
            ]
            print(f"{n}+{n} {kind}: {np.mean(psnrs):.3f} dB")


def scaling(lego: str, rounds: int) -> None:
    """Time against rays and samples, and memory against the image's size, with `small`."""
    scene, jobs = load_scene(lego, load_settings(["blender"]).config), {}
    for rays, n in ((1024, 16), (4096, 16), (16384, 16), (1024, 32), (1024, 64)):
        bindings = [f"Config.batch_size={rays}", f"Model.num_samples={n}"]
        jobs[rays, n] = training(load_settings(["blender", "small"], bindings), scene)
    for (rays, n), seconds in fastest(jobs, rounds).items():
        print(f"{rays} rays, {n}+{n} samples: {1e6 * seconds / (2 * n * rays):.2f} µs a sample")
    image = rendering(load_settings(["blender", "small"], ["Model.num_samples=2"]), scene)
    for side in (100, 800, 2530):
        image(side, side)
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
    print(f"Devices: {devices.describe()}\nfloat32 matmul: {matmul_rate() / 1e9:.0f} GFLOP/s")
    {"train": train, "render": render, "scaling": scaling}[args.part](args.folder, args.rounds)


if __name__ == "__main__":
    main()
