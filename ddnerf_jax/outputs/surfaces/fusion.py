"""Depth maps to a mesh, through a truncated signed distance function (Curless and Levoy, 1996).

Each view votes on how far a voxel lies in front of the surface. A floater that one view sees is
outvoted by the views that see through it. Distances are in voxels of the warped grid.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage
from skimage import measure

from ddnerf_jax.outputs.surfaces.depth_views import DepthView
from ddnerf_jax.outputs.surfaces.mesh import Mesh
from ddnerf_jax.outputs.surfaces.warps import Warp, fit_warp

_STRAY = 5e-4  # The share of points, at each end of an axis, that may lie outside the grid.
_MARGIN = 0.04
_TRUNCATION = 0.02  # Of the grid's longest side. It must exceed the views' disagreement.
_LEAST_VIEWS = 2
_NOTHING = Mesh(np.zeros((0, 3)), np.zeros((0, 3), int), np.zeros((0, 3)))


class _Grid(NamedTuple):
    warp: Warp
    corner: np.ndarray
    voxel: float
    shape: tuple[int, ...]

    def cells(self, points: np.ndarray) -> np.ndarray:
        return (self.warp.apply(points) - self.corner) / self.voxel

    def points(self, cells: np.ndarray) -> np.ndarray:
        return self.warp.undo(self.corner + self.voxel * cells.astype(np.float32))

    @property
    def truncation(self) -> float:
        return max(_TRUNCATION * max(self.shape), 3)


def fuse(
    views: Sequence[DepthView],
    kind: str,
    resolution: int,
    inside: Callable[[np.ndarray], np.ndarray] | None = None,
) -> Mesh:
    """The surface that the views agree on, from `resolution` voxels along the longest side.

    With `inside`, which tells the points to keep, even voxels are spent on those alone.
    """
    hits = [view.points()[np.isfinite(view.depth)] for view in views]
    hits = hits if inside is None else [points[inside(points)] for points in hits]
    if not sum(map(len, hits)):
        return _NOTHING
    sample = np.concatenate(hits)[:: len(views)]
    grid = _fit_grid(fit_warp(kind, sample) if inside is None else Warp(), sample, resolution)
    cells = _near(grid, hits)
    trusts = [view.trust().ravel() for view in views]
    distances = _signed_distances(grid, views, trusts, grid.points(cells))
    if not (distances < 0).any():
        return _NOTHING

    volume = np.full(grid.shape, np.nan, np.float32)
    volume[tuple(cells.T)] = distances
    corners, faces, *_ = measure.marching_cubes(
        np.nan_to_num(volume, nan=1), 0, allow_degenerate=False
    )
    # Where what was seen ends there is a change of sign, but no surface.
    ends = (volume[tuple(rounded(corners).astype(int).T)] for rounded in (np.floor, np.ceil))
    mesh = Mesh(grid.points(corners), faces, np.zeros_like(corners)).only(np.isfinite(sum(ends)))
    colors, witnesses = _paint(grid, views, trusts, mesh.vertices)
    kept = witnesses >= min(_LEAST_VIEWS, len(views))
    kept = kept if inside is None else kept & inside(mesh.vertices)
    return mesh._replace(colors=colors).only(kept).without_floaters()


def _fit_grid(warp: Warp, points: np.ndarray, resolution: int) -> _Grid:
    low, high = np.quantile(warp.apply(points), [_STRAY, 1 - _STRAY], axis=0)
    margin = max(_MARGIN * (high - low).max(), 1e-6)
    sides = high - low + 2 * margin
    voxel = float(sides.max() / resolution)
    shape = tuple(int(n) + 1 for n in np.ceil(sides / voxel))
    return _Grid(warp, (low - margin).astype(np.float32), voxel, shape)


def _near(grid: _Grid, hits: list[np.ndarray]) -> np.ndarray:
    """The cells `[n, 3]` close to where some ray ends. No other can hold a surface."""
    marked = np.zeros(grid.shape, bool)
    for points in hits:
        cells = np.rint(grid.cells(points)).astype(int)
        marked[tuple(cells[((cells >= 0) & (cells < grid.shape)).all(-1)].T)] = True
    return np.argwhere(ndimage.maximum_filter(marked, 5))


def _gaps(
    grid: _Grid, view: DepthView, points: np.ndarray, cells: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The points in view, their pixels, and how far in front of the surface each one lies.

    That is 1 at the truncation and beyond, and NaN where the view cannot tell.
    """
    rows, pixels, depths = view.project(points)
    ratio = view.depth.ravel()[pixels] / depths
    ends = view.origin + (points[rows] - view.origin) * np.minimum(ratio, 1e3)[:, None]
    offsets = grid.cells(ends) - cells[rows]
    gaps = np.sqrt(np.einsum("ij,ij->i", offsets, offsets)) / grid.truncation
    return rows, pixels, np.where(np.isinf(ratio), 1, np.minimum(np.sign(ratio - 1) * gaps, 1))


def _signed_distances(
    grid: _Grid, views: Sequence[DepthView], trusts: list[np.ndarray], points: np.ndarray
) -> np.ndarray:
    """The views' weighted mean vote, from -1 to 1. NaN for points that are always hidden."""
    sums, weights = np.zeros((2, len(points)), np.float32)
    cells = grid.cells(points)
    for view, trust in zip(views, trusts, strict=True):
        rows, pixels, gaps = _gaps(grid, view, points, cells)
        seen = gaps > -1
        rows, pixels, gaps = rows[seen], pixels[seen], gaps[seen]
        # What lies behind a surface is a guess, and a worse one the deeper it goes.
        weight = trust[pixels] * np.minimum(1 + gaps, 1)
        sums[rows] += weight * gaps
        weights[rows] += weight
    return np.divide(sums, weights, out=np.full_like(sums, np.nan), where=weights > 0)


def _paint(
    grid: _Grid, views: Sequence[DepthView], trusts: list[np.ndarray], vertices: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each vertex's mean colour in the views that see it, and the number of those."""
    sums, (weights, witnesses) = np.zeros(vertices.shape), np.zeros((2, len(vertices)))
    cells = grid.cells(vertices)
    for view, trust in zip(views, trusts, strict=True):
        rows, pixels, gaps = _gaps(grid, view, vertices, cells)
        seen = np.abs(gaps) < 1
        rows, pixels = rows[seen], pixels[seen]
        weight = trust[pixels] * (1 - np.abs(gaps[seen]))
        sums[rows] += weight[:, None] * view.color.reshape(-1, 3)[pixels]
        weights[rows] += weight
        witnesses[rows] += 1
    return sums / np.maximum(weights, 1e-30)[:, None], witnesses
