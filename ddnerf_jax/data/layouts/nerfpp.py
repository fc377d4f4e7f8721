"""NeRF++'s Tanks and Temples: a folder for each split, and a text file for each matrix."""

from pathlib import Path

import numpy as np

from ddnerf_jax.cameras.camera import Cameras, join_cameras
from ddnerf_jax.cameras.poses import from_opencv
from ddnerf_jax.data.formats import values
from ddnerf_jax.data.formats.capture import Capture, Frame, check_count, some
from ddnerf_jax.data.formats.files import list_files, missing_warnings
from ddnerf_jax.data.pixels.images import read_header
from ddnerf_jax.errors import UserError

MARK = "train/pose/"

_FOLDERS = {"train": "train", "val": "validation", "test": "test"}


def matches(folder: Path) -> bool:
    return (folder / "train" / "pose").is_dir()


def read(folder: Path) -> Capture:
    frames, missing, unposed = [], [], []
    for split, name in _FOLDERS.items():
        at = folder / name
        if not (poses := _text_files(at / "pose")):
            continue
        photos, masks = list_files(at / "rgb"), list_files(at / "mask")
        paired = _pair(poses, photos, at / "rgb", whole=False)
        unposed += [f"{name}/rgb/{photo.name}" for photo in sorted(set(photos) - set(paired))]
        for pose, intrinsics, photo, mask in zip(
            poses,
            _intrinsics(poses, at),
            paired,
            _pair(poses, masks, at / "mask", False),
            strict=True,
        ):
            if photo is None:
                missing.append(f"{name}/rgb/{pose.stem}")
                continue
            camera = _camera(pose, intrinsics, photo)
            frames.append(Frame(f"{name}/{photo.name}", {1: photo}, camera, split, mask))
    warnings = missing_warnings(missing, folder / "*" / "pose", folder)
    for file in _text_files(folder / "train" / "intrinsics")[:1]:
        warnings += values.skew_warnings(values.read_numbers(file), file)
    if unposed:
        warnings.append(f"Skipping {len(unposed)} images with no pose: {some(unposed)}.")
    path = _path(folder / "camera_path", frames[0].camera) if frames else None
    return Capture("nerfpp", folder / "train" / "pose", frames, warnings, path=path)


def _text_files(folder: Path) -> list[Path]:
    files = list_files(folder, (".txt",))
    check_count(len(files), folder)
    return files


def _pair(poses: list[Path], files: list[Path], folder: Path, whole: bool) -> list[Path | None]:
    """The file for each pose: by name where the names show which, and otherwise by order."""
    by_stem = {file.stem: file for file in files}
    named = [by_stem.get(pose.stem) for pose in poses]
    if all(named):
        return named
    if len(files) == len(poses):
        # A few names out of step mean a gap on each side; numbering from 1 and from 0 does not.
        inner = [file is None for file in named[1:-1]]
        if whole or all(inner) or not any(inner):
            return list(files)
    if not whole and (any(named) or not files):
        return named
    raise UserError(
        f"{folder} has {len(files)} files for the {len(poses)} in {poses[0].parent}, so they "
        "cannot be paired. Give each pose one, with the same name."
    )


def _intrinsics(poses: list[Path], split: Path) -> list[Path]:
    files = _pair(poses, _text_files(split / "intrinsics"), split / "intrinsics", whole=True)
    return [file for file in files if file is not None]


def _camera(pose_file: Path, intrinsics_file: Path, like: Path | Cameras) -> Cameras:
    pose = from_opencv(values.pose(values.read_numbers(pose_file), str(pose_file)))
    where = str(intrinsics_file)
    intrinsics = values.matrix_intrinsics(values.read_numbers(intrinsics_file), where)
    size = read_header(like).size if isinstance(like, Path) else like.size[0]
    return values.camera(pose, intrinsics, values.calibrated_size(intrinsics, size), where)


def _path(folder: Path, like: Cameras) -> Cameras | None:
    if not (poses := _text_files(folder / "pose")):
        return None
    pairs = zip(poses, _intrinsics(poses, folder), strict=True)
    return join_cameras([_camera(*pair, like) for pair in pairs]).resized(*np.ravel(like.size))
