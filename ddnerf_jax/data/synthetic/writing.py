"""Writes the demo scene in the Blender layout."""

import json
from pathlib import Path

import numpy as np
from PIL import Image

from ddnerf_jax.data.synthetic import views
from ddnerf_jax.errors import UserError

# Marks a folder as ours to overwrite, and records what was asked for.
_RECORD = "demo_scene.json"
# Raise this when the pictures change, so that folders written earlier are traced again.
_VERSION = 1
_MAX_SIZE = 4096
# Lowest and highest elevation and first azimuth, in degrees. Training surrounds the other views.
_CAMERAS = {"train": (5, 85, 0), "val": (20, 45, -40), "test": (15, 55, -65)}


def write_scene(
    folder: Path | str, size: int = 128, train: int = 60, val: int = 2, test: int = 8
) -> None:
    """Traces `train`, `val` and `test` views, each `size` pixels square, into `folder`.

    Beside each `test/r_N.png` lies `r_N_depth.tiff`: float32 depth along the camera's axis,
    infinite on the background. A folder that already holds this very scene is left as it is.
    """
    folder = Path(folder)
    counts = {"train": train, "val": val, "test": test}
    if not isinstance(size, int) or not 1 <= size <= _MAX_SIZE:
        raise UserError(f"--size is {size!r}. Set it to a whole number from 1 to {_MAX_SIZE}.")
    for split, count in counts.items():
        if not isinstance(count, int) or count < 1:
            raise UserError(f"{split} is {count!r}. Ask for a whole number of views, 1 or more.")
    record = {"version": _VERSION, "size": size, "views": counts}
    try:
        earlier = _earlier_record(folder)
        if earlier == record and all(path.is_file() for path in _files(folder, counts)):
            return
        if earlier:
            for path in _files(folder, earlier["views"]):
                path.unlink(missing_ok=True)
        # The record goes first and each split's transforms last, so that an interrupted folder
        # is recognised as ours and as unfinished.
        folder.mkdir(parents=True, exist_ok=True)
        (folder / _RECORD).write_text(json.dumps(record))
        for split, count in counts.items():
            _write_split(folder, split, count, size)
    except OSError as error:
        raise UserError(
            f"Cannot write the demo scene in {folder}: {error.strerror or error}. "
            "Set --data_dir to a folder you can write to."
        ) from error


def _earlier_record(folder: Path) -> dict | None:
    """What was last written to `folder`, or None if it is new or empty."""
    if not folder.exists() or not any(folder.iterdir()):
        return None
    try:
        record = json.loads((folder / _RECORD).read_text())
        return {**record, "views": {split: int(record["views"][split]) for split in _CAMERAS}}
    except (FileNotFoundError, ValueError, KeyError, TypeError):
        raise UserError(
            f"{folder} holds files that are not the demo scene. "
            "Set --data_dir to a new or empty folder."
        ) from None


def _files(folder: Path, counts: dict[str, int]) -> list[Path]:
    return [
        *(folder / f"transforms_{split}.json" for split in counts),
        *(folder / split / f"r_{i}.png" for split in counts for i in range(counts[split])),
        *(folder / "test" / f"r_{i}_depth.tiff" for i in range(counts["test"])),
    ]


def _write_split(folder: Path, split: str, count: int, size: int) -> None:
    (folder / split).mkdir(exist_ok=True)
    frames = []
    for index, pose in enumerate(views.spiral_poses(count, *_CAMERAS[split])):
        name = f"{split}/r_{index}"
        rgba = np.rint(255 * views.photograph(pose, size)).astype(np.uint8)
        Image.fromarray(rgba).save(folder / f"{name}.png")
        if split == "test":
            depth = views.depth_map(pose, size).astype(np.float32)
            Image.fromarray(depth).save(folder / f"{name}_depth.tiff")
        frames.append({"file_path": f"./{name}", "transform_matrix": pose.tolist()})
    transforms = {"camera_angle_x": views.CAMERA_ANGLE_X, "frames": frames}
    (folder / f"transforms_{split}.json").write_text(json.dumps(transforms, indent=2))
