"""Choosing Gin files and a factor for a user who names none."""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ddnerf_jax.data.scene import Scene, load_scene
from ddnerf_jax.settings.reading import load_settings, read_bindings
from ddnerf_jax.training import devices

_SCENE_FILES = {"bounded": "blender", "forward_facing": "llff", "unbounded": "real360"}
# The most pixels in a view that a few minutes can fit, and in all views that memory should hold.
_VIEW_PIXELS_CPU, _VIEW_PIXELS_ACCELERATOR, _ALL_PIXELS = 200_000, 2_100_000, 1e9


def choose(data_dir: Path, gin_params: Sequence[str]) -> tuple[list[str], list[str]]:
    """Shipped files and bindings that suit the scene and the machine, to go before `gin_params`.

    There are none if `gin_params` choose a model, a field or an MLP: that user means the defaults.
    """
    given = read_bindings((), gin_params)
    if any(b.cls == "MLP" or b.key in ("Config.model", "Config.field") for b in given.values()):
        return [], []
    scene = load_scene(data_dir, load_settings(["fast"], gin_params).config)
    factor = [] if "Config.factor" in given else [f"Config.factor={_factor(scene)}"]
    return [_SCENE_FILES[scene.space.kind], "dynamic" if scene.moving else "fast"], factor


def _factor(scene: Scene) -> int:
    """The least power of two that makes the views small enough, and that the files allow."""
    photos = scene.photos["train"]
    finest = max(min(photo.frame.copies) for photo in photos)
    pixels = np.prod(scene.cameras("train").size, axis=-1, dtype=float) * finest**2
    most = _VIEW_PIXELS_CPU if devices.on_cpu() else _VIEW_PIXELS_ACCELERATOR
    excess = max(np.median(pixels) / most, pixels.sum() / _ALL_PIXELS, 1)
    return max(2 ** math.ceil(math.log2(excess) / 2), finest)
