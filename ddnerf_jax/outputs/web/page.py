"""Joins the sources in `static/` and a run's numbers into one HTML file."""

import base64
import html
import json
import string
from importlib import resources
from typing import Any

import numpy as np

from ddnerf_jax.cameras.paths import Rig
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.outputs.web import model, tables
from ddnerf_jax.outputs.web.navigation import navigation
from ddnerf_jax.settings import Settings

MOST_BYTES = 20_000_000
"""Features are quantised more coarsely, down to the last of `_LEVELS`, until a page is smaller."""

_LEVELS = (64, 32, 16)
_SHADERS = ("rays.glsl", "grids.glsl", "decoder.glsl", "sampler.glsl", "main.glsl")
_SCRIPTS = ("tables.js", "renderer.js", "painter.js", "view.js", "gestures.js", "main.js")


def make_page(
    settings: Settings,
    params: Any,
    progress: float,
    rig: Rig,
    space: Space,
    title: str,
    gains: np.ndarray | None = None,
) -> bytes:
    """The page of a method in which `support.obstacle` finds none.

    `gains` are the exposures at which the training cameras are drawn alone.
    """
    constants = model.shader_constants(settings, params, progress, space)
    defines = [f"#define {name} {_glsl(value)}" for name, value in constants.items()]
    scene = navigation(rig, space) | {"samples": settings.method.samples()}
    for camera, gain in zip(scene["cameras"], () if gains is None else gains, strict=False):
        camera["gain"] = gain
    parts = {
        "title": html.escape(title),
        "style": _source("page.css"),
        "vertex_shader": _source("vertex.glsl"),
        "fragment_shader": "\n".join([*defines, *map(_source, _SHADERS)]),
        "script": "\n".join(map(_source, _SCRIPTS)),
    }
    for levels in _LEVELS:
        blocks, textures = model.pack(settings.method, params, progress, space, levels)
        shapes = {name: table.shape for name, table in textures.items()}
        text = string.Template(_source("page.html")).substitute(
            parts,
            scene=json.dumps(scene | {"blocks": blocks, "textures": shapes}, default=_plain),
            tables=base64.b64encode(tables.compress(list(textures.values()))).decode(),
        )
        if len(page := text.encode(errors="replace")) < MOST_BYTES:
            break
    return page


def _source(name: str) -> str:
    return (resources.files(__package__) / "static" / name).read_text(encoding="utf-8")


def _glsl(value: Any) -> str:
    """The preprocessor has no booleans."""
    return str(int(value) if isinstance(value, bool) else value)


def _plain(array: np.ndarray | np.generic) -> Any:
    """Python's numbers, without the digits that float32 does not have."""
    return np.asarray(array, np.float32).astype(str).astype(float).tolist()
