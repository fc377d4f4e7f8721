"""The geometry of a set of poses `[n, 3, 4]`, whose columns are right, up, back and position."""

import numpy as np
from numpy.typing import ArrayLike


def unit(vectors: ArrayLike) -> np.ndarray:
    """`vectors` at length 1."""
    vectors = np.asarray(vectors, float)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-30)


def from_opencv(poses: np.ndarray) -> np.ndarray:
    """Poses with y down and z forward, in OpenGL's axes."""
    return poses[..., :3, :] * [1, -1, -1, 1]


def oriented(back: ArrayLike, up: ArrayLike, position: ArrayLike) -> np.ndarray:
    """Poses at `position` that look along `-back`, as upright as that allows."""
    back, up, position = np.broadcast_arrays(unit(back), unit(up), position)
    right = np.cross(up, back)
    # Looking straight along `up`, any roll will do.
    spare = np.cross(np.eye(3)[np.abs(back).argmin(-1)], back)
    right = unit(np.where(np.linalg.norm(right, axis=-1, keepdims=True) > 1e-6, right, spare))
    return np.stack([right, np.cross(back, right), back, position], axis=-1)


def average_pose(poses: np.ndarray) -> np.ndarray:
    """The pose `[3, 4]` at the cameras' mean position, with their mean direction."""
    _, up, back, position = poses.mean(0, dtype=float).T
    return oriented(back, up, position)


def spread_degrees(poses: np.ndarray) -> float:
    """The largest angle between a camera's direction and the mean direction."""
    cosines = poses[..., 2] @ unit(poses[..., 2].mean(0))
    return float(np.degrees(np.arccos(np.clip(cosines.min(), -1, 1))))


def focus(poses: np.ndarray) -> np.ndarray | None:
    """The point nearest to all the cameras' axes. None where the axes are nearly parallel."""
    back, positions = poses[..., 2], poses[..., 3]
    across = np.eye(3) - back[:, :, None] * back[:, None, :]
    if np.linalg.eigvalsh(across.mean(0))[0] < 1e-3:
        return None
    middle = positions.mean(0)
    pull = np.einsum("nij,nj->i", across, positions - middle)
    return middle + np.linalg.solve(across.sum(0), pull)


def depths(poses: np.ndarray, points: np.ndarray) -> np.ndarray:
    """How far in front of `poses` the `points` lie. Their leading axes broadcast."""
    return ((poses[..., 3] - points) * poses[..., 2]).sum(-1)


def facing(poses: np.ndarray, point: np.ndarray) -> np.ndarray:
    """For each camera, the cosine of the angle between its direction and the way to `point`."""
    return (unit(poses[..., 3] - point) * poses[..., 2]).sum(-1)


def up_direction(poses: np.ndarray) -> np.ndarray:
    """The scene's up, on the assumption that people hold cameras level."""
    right, up, back = poses[..., 0], poses[..., 1], poses[..., 2]
    # However level cameras pitch, their x axes are horizontal. If those turn, they fix the
    # vertical. Images that are stored on their sides have horizontal y axes instead.
    for level, sign in ((right, up.mean(0)), (up, back.mean(0))):
        spread, axes = np.linalg.eigh(level.T @ level / len(level))
        if spread[1] > 0.02 and spread[0] < 0.1 * spread[1]:
            return axes[:, 0] if axes[:, 0] @ sign >= 0 else -axes[:, 0]
        if np.linalg.norm(up.mean(0)) > 0.5:
            break
    return unit(up.mean(0)) if np.linalg.norm(up.mean(0)) > 0.05 else np.array([0.0, 0.0, 1.0])


def rotation_to_z(up: np.ndarray) -> np.ndarray:
    """The smallest rotation that takes the unit vector `up` to +z."""
    if up[2] < -1 + 1e-6:
        flip = np.diag([1.0, -1.0, -1.0])
        return rotation_to_z(flip @ up) @ flip
    cross = np.array([[0, 0, -up[0]], [0, 0, -up[1]], [up[0], up[1], 0]])
    return np.eye(3) + cross + cross @ cross / (1 + up[2])
