"""Which camera and which moment each frame of a moving scene's video shows."""

import numpy as np

from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.cameras.paths import DEFAULT_FRAMES, resample
from ddnerf_jax.errors import UserError


def schedule(
    path: Cameras,
    frames: int | None = None,
    time: float | None = None,
    still_camera: int | None = None,
) -> Cameras:
    """A camera with a time for each frame. Time runs from 0 to 1, unless `path` has its own.

    `time` freezes the scene at that moment, and `still_camera` holds that camera of the path.
    """
    if time is not None and not 0 <= time <= 1:
        raise UserError(f"time is {time}. Set it from 0, the first training frame, to 1, the last.")
    if still_camera is not None:
        if not 0 <= still_camera < path.count:
            raise UserError(
                f"still_camera is {still_camera}, but the path has {path.count} cameras. "
                f"Set it from 0 to {path.count - 1}."
            )
        path = path.take(still_camera).at_time(None)
        frames = frames or (DEFAULT_FRAMES if time is None else 1)
    path = resample(path, frames)
    if time is not None:
        return path.at_time(time)
    return path.at_time(np.linspace(0, 1, path.count)) if path.time is None else path


def name_ending(time: float | None, still_camera: int | None) -> str:
    """What tells the files of one `schedule` from those of another."""
    held = "" if still_camera is None else f"_camera{still_camera}"
    return held + ("" if time is None else f"_time{float(time)}")
