"""What the page needs in order to move about a scene, in the normalised frame."""

from typing import Any

import numpy as np

from ddnerf_jax.cameras import poses as geometry
from ddnerf_jax.cameras.paths import Rig, make_path
from ddnerf_jax.cameras.space import Space

# How far a viewer may go from the origin, over the farthest camera's distance.
_REACH = {"bounded": 4.0, "forward_facing": 1.5, "unbounded": 2.0}
_MOST_POSES = 2000


def navigation(rig: Rig, space: Space) -> dict[str, Any]:
    """The training cameras, the default path, and the limits of the controls."""
    path = make_path("auto", rig, space)
    if path.count > _MOST_POSES:
        path = make_path("auto", rig, space, _MOST_POSES)
    cameras, loop = rig.cameras, _closed(path.camtoworld)
    depths = geometry.depths(cameras.camtoworld, np.zeros(3))
    positions = np.concatenate([cameras.camtoworld, loop])[..., 3]
    return {
        "kind": space.kind,
        "bounds": [space.near, space.far],
        "centreDepths": [depths.min(), depths.max()],
        "reach": _REACH[space.kind] * np.linalg.norm(positions, axis=-1).max(),
        "up": [0, 1, 0] if space.kind == "forward_facing" else [0, 0, 1],
        "halfView": np.minimum(path.size[0] / 2 / path.intrinsics[0, :2], 1.5),
        "path": _views(loop, rig, space),
        "cameras": [
            view | {name: getattr(cameras, name)[i] for name in cameras._fields[1:]}
            for i, view in enumerate(_views(cameras.camtoworld, rig, space))
        ],
    }


def _closed(poses: np.ndarray) -> np.ndarray:
    """A path that ends far from its start goes back the way it came."""
    hops = np.linalg.norm(np.roll(poses, -1, 0) - poses, axis=(1, 2))
    if hops[-1] <= 2 * hops[:-1].max(initial=0):
        return poses
    return np.concatenate([poses, poses[-2:0:-1]])


def _views(poses: np.ndarray, rig: Rig, space: Space) -> list[dict[str, Any]]:
    """Each pose, with the depth of the point to orbit about: the scene's centre, if it is ahead."""
    near, far = rig.depths
    depths = geometry.depths(poses, np.zeros(3))
    ahead = (depths > near) & (space.kind != "forward_facing")
    depths = np.where(ahead, depths, 2 / (1 / max(near, 0.05 * far) + 1 / far))
    return [
        {"up": pose[:, 1], "back": pose[:, 2], "right": pose[:, 0], "position": pose[:, 3]}
        | {"depth": depth}
        for pose, depth in zip(poses, depths, strict=True)
    ]
