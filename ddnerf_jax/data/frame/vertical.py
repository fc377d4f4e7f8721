"""Which way is up, where a scene's files say more than its poses do."""

import numpy as np

from ddnerf_jax.cameras.poses import up_direction
from ddnerf_jax.data.formats.capture import Capture, evenly
from ddnerf_jax.data.pixels.images import read_orientation

# For each EXIF orientation, the top of the picture along the stored image's right and up.
_TOP = {3: (0, -1), 4: (0, -1), 5: (-1, 0), 6: (-1, 0), 7: (1, 0), 8: (1, 0)}


def stated_up(capture: Capture, poses: np.ndarray) -> np.ndarray | None:
    """The up that was measured, or that EXIF gives for images stored turned. Otherwise None."""
    if capture.up is not None:
        return capture.up
    if not any(read_orientation(frame.largest) in _TOP for frame in evenly(capture.frames, 16)):
        return None
    tops = np.array([_TOP.get(read_orientation(frame.largest), (0, 1)) for frame in capture.frames])
    up, back = np.einsum("nij,nj->ni", poses[..., :2], tops), poses[..., 2]
    # A phone tags a photo wrongly now and then. Then the commonest tag suits all the poses better.
    kinds, counts = np.unique(tops, axis=0, return_counts=True)
    alike = poses[..., :2] @ kinds[counts.argmax()]
    up = max(up, alike, key=lambda each: np.linalg.norm(each.mean(0)))
    return up_direction(np.stack([np.cross(up, back), up, back, poses[..., 3]], axis=-1))
