"""What sparse points say of the depth between them.

Plain surfaces have few points, but where the points around one are coplanar, the surface most
likely is too. And whatever a pixel shows is seldom much nearer than all the points around it.
"""

from typing import NamedTuple

import numpy as np

from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.data.drawing.arrays import Array, Random, library_of, search
from ddnerf_jax.data.frame.points import Observations

_CELLS = 24  # Along each side of an image's map of the nearest depth.
_NEIGHBOURS = 6  # The points that each cell of that map looks at.


class DepthHints(NamedTuple):
    """The observations, the flat triangles between them, and a map for each training view."""

    observations: Observations
    depth: np.ndarray  # [m]: of each observation's point, along its camera's axis.
    triangles: np.ndarray  # [k, 3]: rows of the observations.
    area: np.ndarray  # [k]: cumulative, in pixels.
    nearest: np.ndarray  # [views, cells, cells]: the least distance around there, or 0 if unknown.

    def nearest_at(self, index: Array, xy: Array) -> Array:
        """The map's value at positions `xy`, as fractions of their images."""
        column, row = (xy * _CELLS).clip(max=_CELLS - 1).astype(int).T
        return self.nearest[index, row, column]

    def draw(self, random: Random, count: int) -> tuple[Array, ...]:
        """Views, x, y and points in space. Half are observations, and half lie in triangles."""
        seen, flat = self.observations, count // 2 if len(self.triangles) else 0
        xp = library_of(self.depth)
        rows = xp.repeat(random.integers(len(seen.index), size=(count, 1)), 3, axis=1)
        if flat:
            inside = search(self.area, self.area[-1] * random.random(flat))
            rows = xp.concatenate([self.triangles[inside], rows[flat:]])
        in_image = random.dirichlet(np.ones(3), count)
        in_space = in_image / self.depth[rows]
        in_space /= in_space.sum(-1, keepdims=True)
        x, y = ((in_image * along[rows]).sum(-1) for along in (seen.x, seen.y))
        return seen.index[rows[:, 0]], x, y, (in_space[..., None] * seen.points[rows]).sum(1)


def make_hints(observations: Observations, cameras: Cameras, tolerance: float) -> DepthHints:
    """A triangle is flat if two neighbours lie in its plane, to `tolerance` of their depth."""
    from scipy import spatial  # Slow to import, and most runs have no sparse points.

    seen = observations
    offsets = seen.points - cameras.camtoworld[seen.index, :, 3]
    distance, xy = np.linalg.norm(offsets, axis=-1), np.column_stack([seen.x, seen.y])
    centres = np.stack(np.meshgrid(*[(np.arange(_CELLS) + 0.5) / _CELLS] * 2), axis=-1)
    nearest, triangles = np.zeros((cameras.count, _CELLS, _CELLS), np.float32), []
    for view in range(cameras.count):
        rows = np.arange(*np.searchsorted(seen.index, [view, view + 1]))
        if len(rows) >= 2 * _NEIGHBOURS:
            _, around = spatial.KDTree(xy[rows]).query(centres * cameras.size[view], _NEIGHBOURS)
            nearest[view] = distance[rows][around].min(-1)
            triangles.append(rows[_flat_triangles(xy[rows], offsets[rows], tolerance)])
    corners = np.concatenate([np.zeros((0, 3), int), *triangles])
    area = np.abs(np.linalg.det(xy[corners[:, 1:]] - xy[corners[:, :1]])) / 2
    # A panorama's points may lie behind its axis. Its triangles are small, and any depth will do.
    along = -np.sum(offsets * cameras.camtoworld[seen.index, :, 2], axis=-1)
    depth = np.where(along > 0.2 * distance, along, distance)
    return DepthHints(seen, depth, corners, np.cumsum(area, dtype=float), nearest)


def _flat_triangles(xy: np.ndarray, points: np.ndarray, tolerance: float) -> np.ndarray:
    """Of the image points' Delaunay triangles. `points` are relative to the camera."""
    from scipy import spatial

    mesh = spatial.Delaunay(xy, qhull_options="QJ")  # Joggled, as points may coincide.
    a, b, c = points[mesh.simplices.T]
    normal = np.cross(b - a, c - a)
    # A neighbour's points lie in the plane if they are as far along its normal as `a` is.
    theirs = np.einsum("tnkc,tc->tnk", points[mesh.simplices[mesh.neighbors]], normal)
    ours = np.sum(a * normal, axis=-1)[:, None, None]
    agree = (np.abs(theirs - ours) < tolerance * np.abs(theirs)).all(-1) & (mesh.neighbors >= 0)
    return mesh.simplices[agree.sum(-1) >= 2]
