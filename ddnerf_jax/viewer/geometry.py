"""Converts between viser's cameras, which have OpenCV's axes, and ours."""

from typing import Any

import numpy as np
from scipy.spatial.transform import Rotation

from ddnerf_jax.cameras import poses
from ddnerf_jax.cameras.camera import Cameras, make_cameras
from ddnerf_jax.cameras.paths import Rig
from ddnerf_jax.cameras.space import Space

_TALLEST = 1080


def from_browser(camera: Any) -> Cameras:
    """A viser camera, at the size of its window."""
    axes = Rotation.from_quat(np.roll(camera.wxyz, -1)).as_matrix()
    pose = poses.from_opencv(np.column_stack([axes, camera.position]))
    window = np.maximum([camera.image_width, camera.image_height], 1)
    width, height = np.ceil(window * min(_TALLEST / window[1], 4 * _TALLEST / window[0], 1))
    focal = height / 2 / np.tan(camera.fov / 2)
    intrinsics = focal, focal, width / 2, height / 2
    return make_cameras(pose, intrinsics, (width, height)).astype(np.float32)


def up(space: Space) -> tuple[float, float, float]:
    """The axis to orbit about."""
    x, y, z = map(float, space.vertical)
    return x, y, z


def place(camera: Any, rig: Rig, space: Space, index: int) -> None:
    """Puts a viser camera where a training camera stood, to orbit about what that looked at."""
    pose, (near, far) = rig.cameras.camtoworld[index].astype(float), rig.depths
    depth = float(poses.depths(pose, np.zeros(3)))
    if space.kind == "forward_facing" or depth < near:
        depth = 2 / (1 / max(near, 0.05 * far) + 1 / far)
    camera.position = pose[:, 3]
    camera.look_at = pose[:, 3] - depth * pose[:, 2]
    camera.fov = float(2 * np.arctan(_half_views(rig.cameras)[index, 1]))


def outlines(cameras: Cameras, length: float) -> np.ndarray:
    """A wire pyramid for each camera, as line segments `[n, 2, 3]`."""
    corners = np.array([[0, 0, 0], [-1, -1, -1], [1, -1, -1], [1, 1, -1], [-1, 1, -1]])
    stretch = np.column_stack([_half_views(cameras), np.ones(cameras.count)])
    axes, positions = cameras.camtoworld[..., :3], cameras.camtoworld[:, None, :, 3]
    points = positions + length * (corners * stretch[:, None]) @ axes.swapaxes(1, 2)
    edges = [(0, 1), (0, 2), (0, 3), (0, 4), (1, 2), (2, 3), (3, 4), (4, 1)]
    return points[:, np.array(edges)].reshape(-1, 2, 3)


def _half_views(cameras: Cameras) -> np.ndarray:
    """Tangents of half the field of view, limited to what a pinhole can show."""
    return np.minimum(cameras.size / 2 / cameras.intrinsics[:, :2], 1.5)
