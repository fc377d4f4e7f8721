"""A pinhole's depth map, and the way between its pixels and space."""

from typing import NamedTuple

import numpy as np

from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.cameras.poses import from_opencv, unit

_LEAST_TRUST = 0.05


class DepthView(NamedTuple):
    """What one camera sees."""

    camera: Cameras
    depth: np.ndarray  # [H, W], along the axis. Infinite where the ray is empty, NaN if unknown.
    color: np.ndarray  # [H, W, 3]

    @property
    def origin(self) -> np.ndarray:
        return self.camera.camtoworld[0, :, 3]

    def points(self) -> np.ndarray:
        """Where each pixel's ray ends, `[H, W, 3]`. NaN where it meets nothing."""
        fx, fy, cx, cy = self.camera.intrinsics[0]
        y, x = np.indices(self.depth.shape, np.float32) + 0.5
        local = np.stack([(x - cx) / fx, (y - cy) / fy, np.ones_like(x)], axis=-1)
        depth = np.where(np.isfinite(self.depth), self.depth, np.nan)
        return self.origin + depth[..., None] * (local @ self._axes().T)

    def trust(self) -> np.ndarray:
        """How squarely each ray meets its surface. Depth is poor at a slant and across an edge."""
        points = self.points()
        normals = unit(np.cross(*np.gradient(points, axis=(0, 1))))
        cosine = np.abs((normals * unit(points - self.origin)).sum(-1))
        return np.where(np.isinf(self.depth), 1, np.fmax(cosine, _LEAST_TRUST)).astype(np.float32)

    def project(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Which of `points` are in the picture, their pixels' flat indices, and their depths."""
        fx, fy, cx, cy = self.camera.intrinsics[0]
        height, width = self.depth.shape
        x, y, z = self._axes().T @ (points - self.origin).T
        with np.errstate(divide="ignore", invalid="ignore"):
            x, y = fx * x / z + cx, fy * y / z + cy
        (rows,) = np.nonzero((z > 0) & (x >= 0) & (x < width) & (y >= 0) & (y < height))
        return rows, y[rows].astype(np.int32) * width + x[rows].astype(np.int32), z[rows]

    def _axes(self) -> np.ndarray:
        return from_opencv(self.camera.camtoworld[0])[:, :3].astype(np.float32)
