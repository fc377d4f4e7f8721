"""The pinholes from which depth is rendered. They stand at training poses, where it is reliable."""

import numpy as np

from ddnerf_jax.cameras import poses as geometry
from ddnerf_jax.cameras.camera import Cameras, Lens, join_cameras, make_cameras


def choose_viewpoints(
    training: Cameras, count: int, pixels: int, corners: np.ndarray | None = None
) -> Cameras:
    """At most `count` pinholes of about `pixels` each, zoomed in on `corners` if there are any."""
    framed = []
    for i in range(training.count):
        for pose, window in _windows(training.take(i)):
            window = window if corners is None else _narrowed(window, pose, corners)
            if (window[1] > window[0]).all():
                focal = np.sqrt(pixels / np.prod(window[1] - window[0]))
                size = np.clip(np.rint(focal * (window[1] - window[0])), 2, pixels)
                framed.append(make_cameras(pose, (focal, focal, *(-focal * window[0])), size))
    if not framed:
        return training.take([])
    cameras = join_cameras(framed)
    return cameras.take(_spread(cameras.camtoworld, count)).astype(np.float32)


def _windows(camera: Cameras) -> list[tuple[np.ndarray, np.ndarray]]:
    """Poses, each with the least and greatest slope, rightward and downward, that it sees."""
    pose, (focal, centre) = camera.camtoworld[0], camera.intrinsics[0].reshape(2, 2)
    window = np.stack([-centre, camera.size[0] - centre]) / focal
    if camera.lens[0] == Lens.PERSPECTIVE:
        return [(pose, window)]
    window = np.tan(window.clip(-np.pi / 4, np.pi / 4))  # These lenses measure angles.
    if camera.lens[0] == Lens.FISHEYE:
        return [(pose, window)]
    faces = geometry.oriented(np.vstack([pose[:, :3].T, -pose[:, :3].T]), pose[:, 1], pose[:, 3])
    return [(face, window) for face in faces]


def _narrowed(window: np.ndarray, pose: np.ndarray, corners: np.ndarray) -> np.ndarray:
    local = (corners - pose[:, 3]) @ geometry.from_opencv(pose)[:, :3]
    if local[:, 2].min() <= 0:
        return window
    slopes = local[:, :2] / local[:, 2:]
    return np.stack([np.maximum(window[0], slopes.min(0)), np.minimum(window[1], slopes.max(0))])


def _spread(poses: np.ndarray, count: int) -> list[int]:
    """Farthest-point sampling. A repeated pose, as in a moving scene, is chosen only once."""
    reach = np.linalg.norm(poses[..., 3].std(0)) or 1.0
    places = np.hstack([poses[..., 3] / reach, poses[..., 2]])
    chosen: list[int] = []
    gaps = np.full(len(poses), np.inf)
    while len(chosen) < count and gaps.max() > 1e-6:
        chosen.append(int(gaps.argmax()))
        gaps = np.minimum(gaps, np.linalg.norm(places - places[chosen[-1]], axis=-1))
    return chosen
