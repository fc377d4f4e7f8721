"""Keys of `transforms*.json` that change the rays or the pixels, and that are not supported."""

from pathlib import Path
from typing import Any

import numpy as np

# Without these the rays are of another lens altogether, so the scene is refused.
_LENSES = {
    "equirectangular": 'Instant-NGP\'s equal-area panorama (an ordinary one is "latlong")',
    "orthographic": "an orthographic camera",
    **{f"ftheta_p{i}": "an f-theta lens" for i in range(5)},
}
# Without these the scene still trains, less exactly. Each maps to what happens instead.
_IGNORED = {
    **dict.fromkeys(
        ("rolling_shutter", "transform_matrix_start", "transform_matrix_end"),
        "each image has the one pose of its transform_matrix",
    ),
    **dict.fromkeys(("white_transparent", "black_transparent"), "those pixels stay opaque"),
    **dict.fromkeys(
        ("k5", "k6", "p3", "p4", "s1", "s2", "s3", "s4", "sx1", "sy1", "skew", "xi"),
        "the lens is modelled without those terms",
    ),
    **dict.fromkeys(("shift_x", "shift_y"), "the principal point is cx and cy, or the centre"),
    **dict.fromkeys(("from_na", "normal_mts_args"), "the poses are taken to have OpenGL's axes"),
    **dict.fromkeys(("depth_file_path", "depth_path"), "depth maps are not trained on"),
    **dict.fromkeys(("normal_file_path", "normal_path"), "normal maps are not trained on"),
    "envmap": "the background is learned or plain",
    "n_frames": "every listed frame is used",
}


def is_set(value: Any) -> bool:
    """Whether a key's value is anything but absent, false, empty or all zeros."""
    try:
        return bool(np.array(value, float).any()) and value is not None
    except (TypeError, ValueError, OverflowError):
        return str(value).strip().lower() not in ("", "false")


def unsupported(entries: list[dict[str, Any]], file: Path) -> tuple[list[str], list[str]]:
    """The warnings and the faults that the keys of a file's frames call for."""
    keys: set[str] = set()
    for entry in entries:
        rational = str(entry.get("camera_model")).strip().upper() == "FULL_OPENCV"
        listed = (entry.keys() & {*_LENSES, *_IGNORED}) - ({"k5", "k6"} if rational else set())
        keys |= {key for key in listed - keys if is_set(entry[key])}

    def groups(table: dict[str, str]) -> dict[str, str]:
        found = [key for key in table if key in keys]
        return {table[k]: ", ".join(key for key in found if table[key] == table[k]) for k in found}

    warnings = [
        f"Ignoring {names} in {file}: {instead}." for instead, names in groups(_IGNORED).items()
    ]
    faults = [
        f"{file} sets {names}, for {lens}, which is not supported. Resample the images for a "
        "perspective, fisheye or latlong camera."
        for lens, names in groups(_LENSES).items()
    ]
    if any(is_set(entry.get("distortion_params")) for entry in entries):
        faults.append(f"{file}: distortion_params should list six numbers, k1 k2 k3 k4 p1 p2.")
    return warnings, faults
