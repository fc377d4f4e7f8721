"""Choosing Gin files, and sizes that suit the scene and the machine, for a user who names none."""

import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddnerf_jax import console
from ddnerf_jax.config import Config
from ddnerf_jax.data.cutouts import is_cut_out
from ddnerf_jax.data.scene import Scene, scene_loader
from ddnerf_jax.machine import devices
from ddnerf_jax.settings import Settings
from ddnerf_jax.settings.reading import GinFiles, load_settings, read_bindings

_SCENE_FILES = {"bounded": "blender", "forward_facing": "llff", "unbounded": "real360"}
_ALL_PIXELS = 1e9  # The most that memory should hold.
_MOVING_PIXELS = 200_000  # In a view of a moving scene on a CPU, whose planes are coarse.
_LEVEL_STEP = 0.57  # The most between the fourth roots of two levels' sizes: fine ones lie closer.
_EPS_RAYS = 1e-5  # Adam's ε times the batch's size, over which a cell's gradient is a mean.
_TABLES_SHARE = 0.25  # Of an accelerator's memory. The images may take as much, and the rays half.
_BYTES_PER_FEATURE = (
    32  # With Adam's moments, a copy of the three to save, and two of its gradient.
)


class _Machine(NamedTuple):
    """What a five-minute run can use."""

    view_pixels: float
    finest_level: int
    hash_rows: int
    rays_per_device: int
    growth: int  # The multiple of the last three that a much longer run gets.


_CPU = _Machine(800_000, 1280, 2**19, 4096, 1)
_ACCELERATOR = _Machine(2_100_000, 4096, 2**21, 16384, 2)


def settings_and_scene(
    data_dir: Path, gin_files: GinFiles, gin_params: Sequence[str]
) -> tuple[Settings, Scene]:
    """For a new run. The settings are those of `gin_files`, or with none, what `choose` gives."""
    load = scene_loader(data_dir)
    if not gin_files:
        gin_files, chosen = _choose(load, gin_params)
        gin_params = [*chosen, *gin_params]
        if gin_files:
            console.say(f"Settings: {' + '.join(gin_files)}, sized for this scene and machine")
    settings = load_settings(gin_files, gin_params)
    return settings, load(settings.config)


def choose(data_dir: Path, gin_params: Sequence[str]) -> tuple[list[str], list[str]]:
    """Shipped files and bindings that suit the scene and the machine, to go before `gin_params`.

    There are none if `gin_params` choose a model, a field or an MLP: that user means the defaults.
    """
    return _choose(scene_loader(data_dir), gin_params)


def _choose(
    load: Callable[[Config], Scene], gin_params: Sequence[str]
) -> tuple[list[str], list[str]]:
    given = read_bindings((), gin_params)
    if any(b.cls == "MLP" or b.key in ("Config.model", "Config.field") for b in given.values()):
        return [], []
    config = load_settings(["fast"], gin_params).config
    machine = _CPU if devices.on_cpu() else _ACCELERATOR
    scene = load(config)
    files = [_SCENE_FILES[scene.space.kind], "dynamic" if scene.moving else "fast"]
    # A layout may hold only reduced copies of its images.
    loaded = max(config.factor, *(min(photo.frame.copies) for photo in scene.photos["train"]))
    most = _MOVING_PIXELS if scene.moving and devices.on_cpu() else machine.view_pixels
    factor = loaded if "Config.factor" in given else _factor(scene, loaded, most)
    sizes: dict[str, Any] = {"Config.factor": factor}
    if not scene.moving:
        # A cut-out is no real capture, though the user may have called it unbounded.
        cut_out = "Config.scene_kind" in given and scene.photos["train"][0].header.alpha
        files += [] if scene.space.kind == "bounded" or cut_out else ["capture"]
        files += ["cutout"] if is_cut_out(scene) else []
        settings = load_settings(files, gin_params)
        sizes |= _grid_sizes(settings, _pixels_across(scene, settings) * loaded / factor, machine)
        sizes |= _samples(settings)
        batch = config.batch_size if "Config.batch_size" in given else sizes["Config.batch_size"]
        sizes["Config.adam_eps"] = f"{_EPS_RAYS / batch:.1e}"
    return files, [
        f"{key}={value}".replace(" ", "") for key, value in sizes.items() if key not in given
    ]


def _factor(scene: Scene, loaded: int, most: float) -> int:
    """The least power of two that makes the views small enough, and that the files allow."""
    pixels = np.prod(scene.cameras("train").size, axis=-1, dtype=float) * loaded**2
    excess = max(np.median(pixels) / most, pixels.sum() / _ALL_PIXELS, 1)
    return max(2 ** math.ceil(math.log2(excess) / 2), loaded)


def _pixels_across(scene: Scene, settings: Settings) -> float:
    """How many pixels of the finest views span the grid's cube, at the subject's distance."""
    cameras, space = scene.cameras("train"), scene.space
    _, field = settings.method.parts()
    radius, margin = field.cube(space.near, space.far)  # type: ignore[attr-defined]
    focal = np.quantile(cameras.intrinsics[:, :2].min(-1), 0.9)
    if space.ndc is not None:
        pixel = min(map(abs, space.ndc)) / focal
    else:
        centre = [0, 0, -2 * space.near] if space.kind == "forward_facing" else 0
        distance = np.median(np.linalg.norm(cameras.camtoworld[..., 3] - centre, axis=-1))
        pixel = max(distance, radius) / focal
    return float(2 * radius * (1 + margin) / pixel)


def _grid_sizes(settings: Settings, pixels: float, machine: _Machine) -> dict[str, Any]:
    """A grid whose finest cell is about a pixel, with tables and batches that suit the budget."""
    scale = np.clip(2.0 ** _length(settings), 0.5, machine.growth)
    coarsest = min(settings.bindings()["Grid.sizes"])
    finest = np.clip(pixels, 4 * coarsest, machine.finest_level * max(scale, 1))
    low, high = coarsest**0.25, finest**0.25
    sizes = np.linspace(low, high, 1 + math.ceil((high - low) / _LEVEL_STEP)) ** 4
    rows = min(2 ** round(math.log2(4 * finest**2)), machine.hash_rows * scale)
    if not devices.on_cpu():
        row = _BYTES_PER_FEATURE * len(sizes) * settings.bindings()["Grid.channels"]
        rows = min(rows, 2 ** math.floor(math.log2(_TABLES_SHARE * devices.memory() / row)))
    batch = machine.rays_per_device * scale * (1 if devices.on_cpu() else devices.count())
    return {
        "Grid.sizes": tuple(round(size) for size in sizes),
        "Grid.hash_rows": int(rows),
        "Config.batch_size": devices.count() * math.ceil(batch / devices.count()),
    }


def _length(settings: Settings) -> int:
    """The time budget, as the nearest power of six times five minutes."""
    return round(math.log((settings.config.max_minutes or 5) / 5, 6))


def _samples(settings: Settings) -> dict[str, Any]:
    """Changes to `fast`, which is for a bounded scene and a CPU's five minutes."""
    length, real = _length(settings) if devices.on_cpu() else 1, settings.bindings()["Grid.opaque"]
    if length < 0:
        return {"Model.num_samples": 16, "Grid.net_width": 32}
    if length == 0 and real:
        return {"Model.num_samples": 16}  # More steps are then worth more than more samples.
    if length > 0 and not real:
        # The errors that remain are of rays that graze one part and hit another behind it.
        return {"SurfaceGrid.samples": 32, "Model.resample_padding": 0.006}
    return {}
