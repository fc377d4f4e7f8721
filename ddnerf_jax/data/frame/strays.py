"""Finds the few cameras that lie far from all the others, as failed registrations do."""

import numpy as np

from ddnerf_jax.cameras import normalise
from ddnerf_jax.cameras import poses as geometry
from ddnerf_jax.data.formats.capture import Frame

_BULK = 0.75  # At least this fraction of the cameras' positions is sound.
_GAP = 4  # A stray is this many times as far from the middle as any camera of the bulk.


def find_strays(frames: list[Frame]) -> np.ndarray:
    """`[n]`, true beyond the first wide gap in the cameras' distances from their median."""
    poses = np.concatenate([frame.camera.camtoworld for frame in frames])
    places = np.unique(poses[..., 3], axis=0)  # A fixed camera may have taken many frames.
    middle = np.median(places, axis=0)
    distances = np.linalg.norm(poses[..., 3] - middle, axis=-1)
    ranked = np.sort(np.linalg.norm(places - middle, axis=-1))
    ranked = ranked[max(int(np.ceil(_BULK * len(ranked))), 4) - 1 :]
    for reach, beyond in zip(ranked, ranked[1:], strict=False):
        if beyond > _GAP * reach:
            bulk = np.flatnonzero(distances <= reach)
            # Cameras may huddle far from their subject. One that is still as near it is sound.
            if beyond > 2 * _content_depth([frames[i] for i in bulk], poses[bulk]):
                return distances > reach
    return np.zeros(len(frames), bool)


def _content_depth(frames: list[Frame], poses: np.ndarray) -> float:
    if nears := [frame.bounds[0] for frame in frames if frame.bounds and frame.bounds[0] > 0]:
        return float(np.median(nears))
    point = normalise.subject(poses)
    return 0.0 if point is None else float(np.median(geometry.depths(poses, point)))
