"""The `transforms*.json` format, which Blender's scenes, Instant-NGP and nerfstudio share."""

import math
from pathlib import Path, PurePosixPath
from typing import Any

from ddnerf_jax.cameras.camera import Cameras, Lens, make_panoramas
from ddnerf_jax.data import values
from ddnerf_jax.data.capture import Frame, check_count
from ddnerf_jax.data.files import Finder
from ddnerf_jax.data.images import Size, read_header
from ddnerf_jax.errors import UserError

Entry = dict[str, Any]

_LENSES = {
    **dict.fromkeys(
        ("SIMPLE_PINHOLE", "PINHOLE", "SIMPLE_RADIAL", "RADIAL", "OPENCV", "FULL_OPENCV"),
        Lens.PERSPECTIVE,
    ),
    **dict.fromkeys(("OPENCV_FISHEYE", "SIMPLE_RADIAL_FISHEYE", "RADIAL_FISHEYE"), Lens.FISHEYE),
    "EQUIRECTANGULAR": Lens.EQUIRECTANGULAR,
}
FOCAL_KEYS = {"fl_x", "fl_y", "camera_angle_x", "camera_angle_y"}


def entries(document: Any, file: Path) -> list[Entry]:
    """The file's frames, each with the file's shared values filled in."""
    frames = document.get("frames") if isinstance(document, dict) else None
    if not isinstance(frames, list) or not all(isinstance(frame, dict) for frame in frames):
        raise UserError(
            f'{file} has no list of "frames". Give each frame a file_path and a transform_matrix.'
        )
    check_count(len(frames), file)
    shared = {key: value for key, value in document.items() if value is not None}
    unfocused = {key: value for key, value in shared.items() if key not in FOCAL_KEYS}
    owns = [{key: value for key, value in frame.items() if value is not None} for frame in frames]
    # A frame's own focal length wins, whichever way the file states the shared one.
    return [(unfocused if FOCAL_KEYS & own.keys() else shared) | own for own in owns]


def read_frames(document: Any, file: Path, split: str | None) -> tuple[list[Frame], list[str]]:
    """The frames whose photos exist, and the listed paths of the others."""
    finder = Finder(file.parent)
    frames, missing = [], []
    for index, entry in enumerate(entries(document, file)):
        listed = entry.get("file_path")
        if not isinstance(listed, str):
            raise UserError(f"{file}, frame {index}, has no file_path. Add its image's path.")
        if not (copies := finder.copies(listed)):
            missing.append(listed)
            continue
        where = f"{file}, frame {index} ({listed})"
        reduction = min(copies)
        width, height = read_header(copies[reduction]).size
        camera = read_camera(entry, (reduction * width, reduction * height), where)
        mask = _mask(entry, finder, where)
        frames.append(Frame(tidy_path(listed), copies, camera, split, mask, time=entry.get("time")))
    return frames, missing


def read_camera(entry: Entry, size: Size, where: str) -> Cameras:
    """One frame's camera. `size` stands in where the file states none."""

    def get(key: str, default: float) -> float:
        return values.number(entry.get(key, default), f"{where}: {key}")

    def focal(axis: str, side: int) -> float | None:
        if f"fl_{axis}" in entry:
            return get(f"fl_{axis}", 0)
        if (key := f"camera_angle_{axis}") not in entry:
            return None
        if not 0 < (angle := get(key, 0)) < math.pi:
            raise UserError(f"{where}: {key} is {angle:g}. Give it in radians, from 0 to π.")
        return side / 2 / math.tan(angle / 2)

    pose = values.pose(entry.get("transform_matrix"), f"{where}: transform_matrix")
    width, height = values.image_size((get("w", size[0]), get("h", size[1])), where)
    fisheye = str(entry.get("is_fisheye")).lower() in ("true", "1")
    model = str(entry.get("camera_model", "OPENCV_FISHEYE" if fisheye else "OPENCV"))
    model = model.strip().upper()
    if model not in _LENSES:
        raise UserError(
            f"{where} has the unknown camera_model {model}. "
            f"Undistort the photos, or use one of {', '.join(_LENSES)}."
        )
    if _LENSES[model] == Lens.EQUIRECTANGULAR:
        return make_panoramas(pose, width, height)
    focals = [f for f in (focal("x", width), focal("y", height)) if f is not None]
    if not focals:
        raise UserError(f"{where} has no focal length. Add fl_x or camera_angle_x.")
    distortion = {term: get(term, 0) for term in ("k1", "k2", "k3", "k4", "p1", "p2")}
    if model == "FULL_OPENCV":  # Its k4 to k6 divide.
        distortion |= {"k4": 0, "d1": get("k4", 0), "d2": get("k5", 0), "d3": get("k6", 0)}
    intrinsics = (focals[0], focals[-1], get("cx", width / 2), get("cy", height / 2))
    lens = Lens.FISHEYE if fisheye else _LENSES[model]
    return values.camera(pose, intrinsics, (width, height), where, distortion, lens)


def tidy_path(listed: str) -> str:
    """One spelling for each listed path."""
    return str(PurePosixPath(listed.strip().replace("\\", "/")))


def _mask(entry: Entry, finder: Finder, where: str) -> Path | None:
    if not entry.get("mask_path"):
        return None
    copies = finder.copies(str(entry["mask_path"]))
    if not copies:
        raise UserError(
            f"{where}: the mask {entry['mask_path']} is absent. Restore it or remove mask_path."
        )
    return Path(str(copies[min(copies)]))
