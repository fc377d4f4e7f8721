"""From points in space to image coordinates: the inverse of `pixel_rays`, in NumPy."""

import numpy as np

from ddnerf_jax.cameras.camera import Cameras, Lens
from ddnerf_jax.cameras.lenses import distort


def project(camera: Cameras, points: np.ndarray) -> np.ndarray:
    """Where one camera sees `points [n, 3]`: `[n, 2]`, NaN for those behind a perspective lens."""
    pose = np.asarray(camera.camtoworld[0], float)
    right, down, forward = (((points - pose[:, 3]) @ pose[:, :3]) * [1, -1, -1]).T
    if camera.lens[0] == Lens.EQUIRECTANGULAR:
        u, v = np.arctan2(right, forward), np.arctan2(down, np.hypot(right, forward))
    elif camera.lens[0] == Lens.FISHEYE:
        radius = np.maximum(np.hypot(right, down), 1e-30)
        u, v = np.array([right, down]) * np.arctan2(radius, forward) / radius
    else:
        u, v = np.array([right, down]) / np.where(forward > 0, forward, np.nan)
    plane = np.stack(distort(u, v, camera.distortion[0]), axis=-1)
    return plane * camera.intrinsics[0, :2] + camera.intrinsics[0, 2:]
