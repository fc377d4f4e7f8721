"""Visualisations of a render's depth, and image files.

`distance` and `acc` (opacity) are [height, width] maps. Images are float RGB in [0, 1].
"""

from collections.abc import Iterable
from pathlib import Path

import matplotlib
import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike
from PIL import Image
from scipy import ndimage

from ddnerf_jax.outputs.metrics import to_8bit

Map = Float[np.ndarray, "height width"]
Picture = Float[np.ndarray, "height width 3"]

_NEAREST = 1e-6  # Keeps the logarithm of a distance finite.


def depth_range(distances: Map | Iterable[Map], accs: Map | Iterable[Map]) -> tuple[float, float]:
    """Bounds 0 < lo < hi on the depth in one frame or several, which may differ in size.

    Empty pixels and the outer 1% at each end are left out, so a floater cannot flatten the image.
    """
    distance = np.concatenate([np.ravel(frame) for frame in distances])
    acc = np.concatenate([np.ravel(frame) for frame in accs])
    known = np.isfinite(distance) & (acc > 0)
    if not known.any():
        return 1.0, 2.0
    # Relative to the most opaque pixel, because early in training the whole scene is faint.
    solid = known & (acc >= acc[known].max() / 2)
    lo, most, hi = np.maximum(np.percentile(distance[solid], [1, 90, 99]), _NEAREST)
    hi = min(hi, 3 * most)  # Nor can a patch at infinity.
    return float(lo), float(max(hi, lo * 1.001))


def depth_picture(distance: Map, acc: Map, bounds: tuple[float, float] | None = None) -> Picture:
    """Depth from bright (near) to dark (far), on a log scale so that unbounded scenes read well.

    Give every frame of a video the same `bounds`, from `depth_range`, or it will flicker.
    """
    distance = np.asarray(distance, np.float64)
    bounds = depth_range([distance], [acc]) if bounds is None else bounds
    lo, hi = np.log(np.maximum(bounds, _NEAREST))
    log_distance = np.log(np.maximum(np.nan_to_num(distance), _NEAREST))
    closeness = np.clip((hi - log_distance) / max(hi - lo, 1e-12), 0.0, 1.0)
    rgb = matplotlib.colormaps["plasma"](closeness)[..., :3]
    return _on_white(rgb, np.where(np.isnan(distance), 0.0, acc))


def normals_picture(distance: Map, acc: Map) -> Picture:
    """The normals of the depth map as a height field: mip-NeRF's `depth_normals`.

    Depth is first scaled to the spread of the pixel coordinates, so its units do not matter.
    """
    distance = np.asarray(distance, np.float64)
    known = np.isfinite(distance)
    if not known.any():
        return np.ones((*distance.shape, 3), np.float32)
    rows, columns = np.nonzero(known)
    spread = distance[known].std()
    scale = np.sqrt((rows.var() + columns.var()) / 2) / spread if spread > 1e-12 else 0.0
    heights = scale * np.where(known, distance, distance[known].max())
    # mip-NeRF convolves where Sobel's filter correlates, hence the sign.
    dy, dx = (-ndimage.sobel(heights, axis, mode="nearest") / 8 for axis in (0, 1))
    normals = np.stack([dx, dy, np.ones_like(dx)], axis=-1)
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    return _on_white((normals + 1) / 2, np.where(known, acc, 0.0))


def save_png(path: Path, image: ArrayLike) -> None:
    """Writes a grey, RGB or RGBA image in [0, 1], rounded as it is for the metrics."""
    Image.fromarray(to_8bit(image)).save(path, format="PNG")


def save_tiff(path: Path, array: ArrayLike) -> None:
    """Writes a [height, width] map as float32, with its values unscaled."""
    Image.fromarray(np.asarray(array, np.float32)).save(path, format="TIFF")


def _on_white(rgb: Picture, acc: Map) -> Picture:
    alpha = np.clip(np.nan_to_num(acc), 0.0, 1.0)[..., None]
    return (1 - alpha * (1 - rgb)).astype(np.float32)
