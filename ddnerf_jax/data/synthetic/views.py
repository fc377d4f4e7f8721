"""Pictures of the still life, from cameras like those of NeRF's Blender scenes.

A pose is camera-to-world. The camera looks down its -z, with x to the right and y up.
"""

import numpy as np
from jaxtyping import Float
from scipy import ndimage

from ddnerf_jax.data.synthetic.tracing import exact_depth, trace

Pose = Float[np.ndarray, "4 4"]

CAMERA_ANGLE_X = 0.6911
_DISTANCE = 4.03
_SUBPIXELS = 4  # Along each side of a pixel on an edge.
_RAYS_AT_ONCE = 16_384  # Bounds the memory at any image size.


def spiral_poses(count: int, lowest: float, highest: float, start: float) -> list[Pose]:
    """Cameras spread evenly between two elevations, from the azimuth `start`; all in degrees."""
    bottom, top = np.sin(np.radians([lowest, highest]))
    heights = bottom + (top - bottom) * (np.arange(count) + 0.5) / max(count, 1)
    azimuths = np.radians(start) + np.pi * (3 - np.sqrt(5)) * np.arange(count)
    return [_facing_origin(*place) for place in zip(azimuths, np.arcsin(heights), strict=True)]


def photograph(pose: Pose, size: int) -> Float[np.ndarray, "size size 4"]:
    """RGBA with straight alpha. Pixels that differ from a neighbour are supersampled."""
    rows, columns = np.indices((size, size)) + 0.5
    rgba = _mean_colour(pose, size, columns.reshape(-1, 1), rows.reshape(-1, 1))
    rgba = rgba.reshape(size, size, 4)
    edge = ndimage.morphological_gradient(rgba, size=(3, 3, 1)).max(axis=-1) > 0.1
    down, across = (np.indices((_SUBPIXELS, _SUBPIXELS)).reshape(2, -1) + 0.5) / _SUBPIXELS - 0.5
    rgba[edge] = _mean_colour(pose, size, columns[edge, None] + across, rows[edge, None] + down)
    np.divide(rgba[..., :3], rgba[..., 3:], out=rgba[..., :3], where=rgba[..., 3:] > 0)
    return rgba


def depth_map(pose: Pose, size: int) -> Float[np.ndarray, "size size"]:
    """Depth along the camera's axis at each pixel's centre; infinity on the background."""
    rows, columns = np.indices((size, size)) + 0.5
    return exact_depth(pose[:3, 3], _directions(pose, size, columns, rows))


def _facing_origin(azimuth: float, elevation: float) -> Pose:
    right = np.array([-np.sin(azimuth), np.cos(azimuth), 0])
    back = np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)])
    pose = np.eye(4)
    pose[:3] = np.stack([right, np.cross(back, right), back, _DISTANCE * back], axis=1)
    return pose


def _directions(pose: Pose, size: int, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    focal = size / 2 / np.tan(CAMERA_ANGLE_X / 2)
    in_camera = np.stack([(x - size / 2) / focal, (size / 2 - y) / focal, -np.ones_like(x)])
    return np.einsum("ij,j...->...i", pose[:3, :3], in_camera)


def _mean_colour(
    pose: Pose,
    size: int,
    x: Float[np.ndarray, "pixels samples"],
    y: Float[np.ndarray, "pixels samples"],
) -> Float[np.ndarray, "pixels 4"]:
    rgba = np.empty((len(x), 4))
    pixels_at_once = _RAYS_AT_ONCE // x.shape[1]
    for start in range(0, len(x), pixels_at_once):
        part = slice(start, start + pixels_at_once)
        rgba[part] = trace(pose[:3, 3], _directions(pose, size, x[part], y[part])).mean(axis=1)
    return rgba
