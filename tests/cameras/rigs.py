"""Sets of cameras whose geometry is known."""

import numpy as np
from scipy.spatial.transform import Rotation

from ddnerf_jax.cameras.camera import make_cameras
from ddnerf_jax.cameras.poses import oriented

SIZE = (16, 12)
INTRINSICS = (20.0, 20.0, 8.0, 6.0)
TILT = Rotation.from_euler("xyz", [50, -110, 20], degrees=True).as_matrix()


def ring(count=9, degrees=360):
    """Poses that look at the origin from Blender's distance, at two elevations."""
    azimuth = np.radians(np.linspace(0, degrees, count, endpoint=False))
    elevation = 0.3 + 0.3 * (np.arange(count) % 2)
    flat = np.cos(elevation)
    back = np.stack([flat * np.cos(azimuth), flat * np.sin(azimuth), np.sin(elevation)], -1)
    return oriented(back, [0, 0, 1], 4.03 * back)


def wall():
    """Nine poses in the plane z = 0 that look along -z."""
    positions = [(x, y, 0) for x in (-0.5, 0, 0.5) for y in (-0.3, 0, 0.3)]
    return oriented([0, 0, 1], [0, 1, 0], np.array(positions))


def moved(poses, rotation=TILT, scale=1000.0, shift=(4e8, -3e9, 5e5)):
    """The same poses in another frame: by default tilted, in millimetres and far away."""
    poses = rotation @ poses
    poses[..., 3] = scale * poses[..., 3] + shift
    return poses


def cameras_at(poses):
    return make_cameras(poses, INTRINSICS, SIZE)
