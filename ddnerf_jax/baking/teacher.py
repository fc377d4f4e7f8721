"""The field as a teacher: its renders from beside the filmed path, of what the photos show.

A splat can stand anywhere along the rays that see it, and on a plain wall it does. The field's
priors keep its surfaces in place, so its renders from other places hold the splats there too.
"""

from collections.abc import Sequence

import numpy as np

from ddnerf_jax.baking.seeds import Look, Sight, reduced
from ddnerf_jax.baking.shots import Shot, to_photo
from ddnerf_jax.cameras import poses
from ddnerf_jax.cameras.camera import Cameras, make_cameras
from ddnerf_jax.cameras.projection import project
from ddnerf_jax.core.photo_loss import Photo

_PIXELS = 9000  # In each render.
_ASIDE = 0.25  # The furthest that a camera moves, over the depth of what it sees.
_SAME_DEPTH = 0.1


def teach(look: Look, sights: Sequence[Sight], seed: int) -> dict[str, np.ndarray]:
    """A render from near each of `sights`, as arrays to store. `to_shots` reads them."""
    rng, like, lessons = np.random.default_rng(seed), reduced(sights[0].camera, _PIXELS), []
    points = []
    for sight in sights:
        if not (solid := sight.acc > 0.5).any():
            continue
        pose, depth = sight.camera.camtoworld[0], np.quantile(sight.depth[solid], 0.3)
        position = (
            pose[:, 3] + _ASIDE * depth * poses.unit(rng.normal(size=3)) * rng.random() ** 0.5
        )
        back = position - (pose[:, 3] - depth * pose[:, 2])
        moved = np.float32(poses.oriented(back[None], pose[:, 1], position[None]))
        lessons.append(look(like._replace(camtoworld=moved)))
        points.append(lessons[-1].points())
    if not lessons:
        return {}
    keep = _seen(np.stack(points), sights) | np.stack([each.acc < 0.5 for each in lessons])
    pixels = np.stack([np.dstack([each.color, each.acc]) for each in lessons])
    return {
        "poses": np.concatenate([each.camera.camtoworld for each in lessons]),
        "intrinsics": like.intrinsics[0],
        "pixels": np.rint(255 * pixels.clip(0, 1)).astype(np.uint8),
        "keep": keep,
    }


def _seen(points: np.ndarray, sights: Sequence[Sight]) -> np.ndarray:
    """Which points lie on a surface that one of `sights` shows."""
    flat, unseen = points.reshape(-1, 3), np.arange(points[..., 0].size)
    for camera, _, depths, _ in sights:
        pose, some = camera.camtoworld[0], flat[unseen]
        places = project(camera, some)
        inside = ((places >= 0) & (places < camera.size[0])).all(-1)
        x, y = np.where(inside, places.T, 0).astype(int)
        ratio = (pose[:, 3] - some) @ pose[:, 2] / np.maximum(depths[y, x], 1e-9)
        unseen = unseen[~(inside & (np.abs(ratio - 1) < _SAME_DEPTH))]
    seen = np.ones(len(flat), bool)
    seen[unseen] = False
    return seen.reshape(points.shape[:-1])


def to_shots(stored: dict[str, np.ndarray], focal: float, weight: float) -> list[Shot]:
    """The renders, each pixel with the `weight` of those that it covers at the photos' `focal`."""
    if not stored:
        return []
    size = stored["keep"].shape[:0:-1]
    cameras: Cameras = make_cameras(stored["poses"], stored["intrinsics"], size).astype(np.float32)
    weight *= (focal / float(stored["intrinsics"][0])) ** 2
    photos: list[Photo] = list(map(to_photo, stored["pixels"], stored["keep"]))
    return [Shot(cameras.take(i), photo, -1, weight) for i, photo in enumerate(photos)]
