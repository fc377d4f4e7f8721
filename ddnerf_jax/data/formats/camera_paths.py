"""Camera paths by name, or from a user's file."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ddnerf_jax import console
from ddnerf_jax.cameras.camera import Cameras, Lens, join_cameras, make_panoramas
from ddnerf_jax.cameras.paths import PATHS, Rig, make_path, resample
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.data.formats import transforms, values
from ddnerf_jax.data.formats.capture import check_count
from ddnerf_jax.data.formats.dataparser import Dataparser
from ddnerf_jax.data.formats.transforms_keys import unsupported
from ddnerf_jax.data.pixels.images import Size
from ddnerf_jax.errors import UserError
from ddnerf_jax.text import read_json


def choose_path(
    name_or_file: str | Path,
    rig: Rig,
    space: Space,
    frames: int | None = None,
    dataparser: Dataparser | None = None,
) -> tuple[Cameras, float | None]:
    """Normalised cameras of one size, and the frame rate if the file gives one.

    A file is a `transforms.json` or a nerfstudio camera path, in the user's frame and units,
    or with `dataparser` in nerfstudio's normalised frame.
    """
    if isinstance(name_or_file, str) and name_or_file in PATHS:
        if dataparser is not None:
            raise UserError(
                f"dataparser_transforms is for a path in a file, but path is {name_or_file!r}. "
                "Give the file that nerfstudio's viewer saved."
            )
        return make_path(name_or_file, rig, space, frames), None
    file = Path(name_or_file).expanduser()
    if not file.is_file():
        raise UserError(
            f"The camera path {file} is not a file. Give a transforms.json, a nerfstudio camera "
            f"path, or one of {', '.join(PATHS)}."
        )
    document = read_json(file)
    if isinstance(document, dict) and "path" in document and "frames" not in document:
        raise UserError(
            f"{file} is a camera path of Instant-NGP's, such as its base_cam.json: a format that "
            "is not read. Give a transforms.json or a nerfstudio camera path, or make a path in "
            "`ddnerf view`."
        )
    width, height = rig.cameras.size[0].tolist()
    if isinstance(document, dict) and "camera_path" in document:
        listed = _nerfstudio_cameras(document, file, (width, height))
        if dataparser is None:
            console.warn(
                f"The poses in {file} are taken to be in the scene's own frame. If nerfstudio's "
                "viewer saved them, give its dataparser_transforms.json as dataparser_transforms."
            )
        if document.get("crop"):
            console.warn(f"Ignoring the crop in {file}: the whole scene is rendered.")
    else:
        listed = _transforms_cameras(document, file, rig)
    if not listed:
        raise UserError(f"{file} holds no cameras. Add at least one.")
    cameras = join_cameras(listed).resized(*listed[0].size[0])
    if dataparser is not None:
        cameras = cameras._replace(camtoworld=dataparser.undo(cameras.camtoworld))
    cameras = space.cameras_from_user(cameras.at_time(_times(document, file, space)))
    if space.ndc is not None and cameras.camtoworld[:, 2, 2].min() <= 0:
        raise UserError(
            f"Cameras in {file} look away from this forward-facing scene. "
            "Give the poses in the frame of the scene's own cameras, with OpenGL's axes."
        )
    return resample(cameras, frames), _frame_rate(document, file)


def _transforms_cameras(document: Any, file: Path, rig: Rig) -> list[Cameras]:
    width, height = rig.cameras.size[0].tolist()
    cameras = []
    warnings, faults = unsupported(entries := transforms.entries(document, file), file)
    if faults:
        raise UserError("\n".join(faults))
    console.warn_all(warnings)
    for index, entry in enumerate(entries):
        where, size = f"{file}, frame {index}", (width, height)
        if not transforms.FOCAL_KEYS & entry.keys():  # Poses alone: borrow the scene's lens.
            entry["camera_angle_x"] = 2 * math.atan(width / 2 / rig.cameras.intrinsics[0, 0])
        elif {"fl_x", "fl_y"} & entry.keys() and not {"w", "h"} <= entry.keys():
            raise UserError(f"{where} has a focal length in pixels but no size. Add w and h.")
        cameras.append(transforms.read_camera(entry, size, where))
    return cameras


def _nerfstudio_cameras(document: dict[str, Any], file: Path, size: Size) -> list[Cameras]:
    entries = document["camera_path"]
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise UserError(f"{file}: camera_path should be a list of cameras. Export it again.")
    check_count(len(entries), file)
    sides = zip(("render_width", "render_height"), size, strict=True)
    stated = [values.number(document.get(key, side), f"{file}: {key}") for key, side in sides]
    width, height = values.image_size(stated, str(file))
    kind = str(document.get("camera_type", "perspective")).strip().upper()
    if kind not in Lens.__members__:
        raise UserError(
            f"{file} has the unknown camera_type {kind.lower()}. "
            "Use perspective, fisheye or equirectangular."
        )
    cameras = []
    for index, entry in enumerate(entries):
        where = f"{file}, camera {index}"
        pose = values.pose(entry.get("camera_to_world"), f"{where}: camera_to_world")
        if Lens[kind] == Lens.EQUIRECTANGULAR:
            cameras.append(make_panoramas(pose, width, height))
            continue
        fov = values.number(entry.get("fov", document.get("default_fov")), f"{where}: fov")
        if not 0 < fov < 180:
            raise UserError(f"{where}: fov is {fov:g}. Give it in degrees, from 0 to 180.")
        focal = height / 2 / np.tan(np.radians(fov) / 2)
        intrinsics = (focal, focal, width / 2, height / 2)
        cameras.append(values.camera(pose, intrinsics, (width, height), where, lens=Lens[kind]))
    return cameras


def _times(document: dict[str, Any], file: Path, space: Space) -> list[float] | None:
    """Each camera's time in the user's unit, if the file gives them and the scene moves."""
    if space.times is None:
        return None
    if "camera_path" in document:  # nerfstudio's run from 0 to 1.
        key, entries = "render_time", document["camera_path"]
        start, length = space.times[0], space.times[1] - space.times[0]
    else:
        key, entries, start, length = "time", transforms.entries(document, file), 0, 1
    if all(entry.get(key) is None for entry in entries):
        return None
    return [
        start + length * values.number(entry.get(key), f"{file}, camera {index}: {key}")
        for index, entry in enumerate(entries)
    ]


def _frame_rate(document: dict[str, Any], file: Path) -> float | None:
    if document.get("fps") is None:
        return None
    if (fps := values.number(document["fps"], f"{file}: fps")) <= 0:
        raise UserError(f"{file}: fps is {fps:g}. Set it above 0.")
    return fps
