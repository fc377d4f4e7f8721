"""A made-up batch, seen by three cameras that look at the origin from 4 away."""

import jax
import numpy as np

from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.data.drawing.batches import Batch
from ddnerf_jax.training.loss import Examples

_AXES = np.stack([np.roll(np.eye(3), shift, axis=0) for shift in range(3)])
CAMERAS = Cameras(
    np.concatenate([_AXES, 4 * _AXES[..., 2:]], axis=-1),
    np.tile([20.0, 20, 8, 8], (3, 1)),
    np.zeros((3, 9)),
    np.full((3, 2), 16, np.int32),
    np.zeros(3, np.int32),
).astype(np.float32)
SPACE = Space("bounded", 2.0, 6.0)


def make_examples(method, n):
    rng = np.random.default_rng(0)
    index, (x, y) = rng.integers(3, size=n), rng.integers(16, size=(2, n))
    alpha = np.where(np.arange(n) % 3, 1, 0.5).astype("f")[:, None]
    pixels = Batch(
        index, x, y, alpha * rng.random((n, 3), "f"), alpha, 1 + 3 * rng.random((n, 1), "f")
    )
    noise = jax.jit(jax.vmap(method.draw_noise))(jax.random.split(jax.random.key(0), n))
    return Examples(pixels, rng.random((n, 3), "f"), noise)
