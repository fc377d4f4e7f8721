"""The stages of `capture`. A new one is a function and a row of `STAGES`."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ddnerf_jax import console
from ddnerf_jax.cameras.paths import DEFAULT_FRAMES
from ddnerf_jax.jobs import export
from ddnerf_jax.jobs.prepare import prepare
from ddnerf_jax.jobs.render_video import render_video
from ddnerf_jax.jobs.run import Run, load_run
from ddnerf_jax.jobs.train import train
from ddnerf_jax.outputs.web import support
from ddnerf_jax.training.loop import progress_at

_SCENE, _RUN, _VIDEO, _MESH, _PAGE = "scene", "run", "video", "mesh.glb", "scene.html"

# The fraction of a stage's time that goes to rendering. The rest is for encoding, or for fusing
# and baking.
_VIDEO_RENDERING, _MESH_RENDERING = 0.7, 0.4
_LEAST_VIDEO_WIDTH, _LEAST_RESOLUTION, _MOST_RESOLUTION = 96, 48, 256
_TEXELS_PER_VOXEL, _FACES_PER_SQUARED_VOXEL = 4, 0.6
_PROBE_PIXELS = 2**15


class Request(NamedTuple):
    """What the stages are asked to make."""

    source: Path
    folder: Path
    frames: int | None
    gin_files: Sequence[str]
    gin_params: Sequence[str]


class Stage(NamedTuple):
    """`run` is given the seconds that it may take. Called again, it must resume or start afresh."""

    name: str
    title: str
    output: str  # In the capture's folder.
    run: Callable[[Request, float], None]
    fraction: float  # Of the budget, which earlier stages must leave for this one.
    enough_seconds: float = math.inf  # More would not improve its output.

    def reserve(self, budget: float) -> float:
        return min(self.fraction * budget, self.enough_seconds)


def _prepare(request: Request, seconds: float) -> None:
    """Ignores `seconds`: a scene that is posed in part is of no use."""
    prepare(request.source, request.folder / _SCENE, request.frames)


def _train(request: Request, seconds: float) -> None:
    bindings = [f"Config.max_minutes={seconds / 60:.4g}", *request.gin_params]
    run = train(request.folder / _SCENE, request.folder / _RUN, request.gin_files, bindings)
    # Training catches Ctrl-C and SIGTERM in order to save, and then returns.
    if progress_at(run.settings.config, run.step, run.seconds) < 1:
        raise KeyboardInterrupt


def _render(request: Request, seconds: float) -> None:
    run = load_run(request.folder / _RUN)
    pixels = _affordable_pixels(run, _VIDEO_RENDERING * seconds) / DEFAULT_FRAMES
    width, height = run.rig.cameras.size[0].tolist()
    affordable = max(round(math.sqrt(pixels * width / height)), _LEAST_VIDEO_WIDTH)
    render_video(run, width=min(affordable, width), output_dir=request.folder / _VIDEO)


def _export(request: Request, seconds: float) -> None:
    if (request.folder / _MESH).exists():  # Written whole or not at all, so it is finished.
        return
    run = load_run(request.folder / _RUN)
    pixels = _affordable_pixels(run, _MESH_RENDERING * seconds, median=True) / export.VIEWS
    side = math.sqrt(pixels * export.TEXELS_PER_PIXEL) / _TEXELS_PER_VOXEL
    resolution = int(np.clip(side // 16 * 16, _LEAST_RESOLUTION, _MOST_RESOLUTION))
    export.export(
        run,
        request.folder / _MESH,
        resolution=resolution,
        faces=round(_FACES_PER_SQUARED_VOXEL * resolution**2),
        texture=_TEXELS_PER_VOXEL * resolution,
        y_up=True,
    )


def _write_page(request: Request, seconds: float) -> None:
    if (request.folder / _PAGE).exists():  # As with the mesh.
        return
    run = load_run(request.folder / _RUN)
    if obstacle := support.obstacle(run.settings):
        console.warn(f"There is no web page, because one cannot draw {obstacle}.")
    else:
        export.export(run, html=request.folder / _PAGE, title=request.source.resolve().stem)


def _affordable_pixels(run: Run, seconds: float, median: bool = False) -> float:
    """How many pixels this machine renders in what is left of `seconds` after timing it."""
    deadline, camera = time.monotonic() + seconds, run.rig.cameras.take([0])
    scale = min(math.sqrt(_PROBE_PIXELS / camera.size.prod()), 1)
    camera = camera.resized(*np.ceil(scale * camera.size[0]).astype(int))
    run.render(camera, median)  # Compiles.
    start = time.monotonic()
    run.render(camera, median)
    now = time.monotonic()
    return float(camera.size.prod() * max(deadline - now, 0) / max(now - start, 1e-6))


STAGES = (
    Stage("prepare", "Posing the images", _SCENE, _prepare, 0.0),
    Stage("train", "Training", _RUN, _train, 0.5),
    Stage("render", "Rendering the video", _VIDEO, _render, 0.2, 180),
    Stage("export", "Exporting the mesh", _MESH, _export, 0.1, 240),
    Stage("page", "Writing the web page", _PAGE, _write_page, 0.02, 10),
)
