"""Training batches: which pixels, and their colours. The device turns them into rays."""

from typing import NamedTuple

import numpy as np

from ddnerf_jax.config import Config
from ddnerf_jax.data.views import Views
from ddnerf_jax.errors import UserError


class Batch(NamedTuple):
    """b pixels."""

    index: np.ndarray  # type: ignore[assignment]  # int32 [b]: which view.
    x: np.ndarray  # int32 [b]
    y: np.ndarray  # int32 [b]
    rgb: np.ndarray  # float32 [b, 3], premultiplied: the colour on black.
    alpha: np.ndarray  # float32 [b, 1]
    lossmult: np.ndarray  # float32 [b, 1]; 0 where masked.


def draw_batch(
    views: Views, config: Config, step: int, share: tuple[int, int] = (0, 1), variant: int = 0
) -> Batch:
    """The batch of `step`, which depends only on that and the seed, so that a run can resume.

    `share` is (host, hosts): each host takes its own contiguous part of the same batch.
    Each `variant` is another such batch.
    """
    host, hosts = share
    if config.batch_size % hosts:
        raise UserError(
            f"Config.batch_size is {config.batch_size}, which {hosts} hosts cannot share evenly. "
            f"Make it a multiple of {hosts}."
        )
    random = np.random.default_rng([config.seed, int(step), *([variant] if variant else [])])
    first, last = 0, len(views)
    if config.batching == "single_image":
        first = int(random.integers(len(views)))
        last = first + 1
    span = views.offsets[first], views.offsets[last]
    flat = random.integers(*span, config.batch_size)
    if detailed := round(config.detail_fraction * config.batch_size):
        flat[:detailed] = _draw_detail(views, random, span, detailed)
    flat = flat.reshape(hosts, -1)[host]

    index = np.searchsorted(views.offsets, flat, side="right") - 1
    y, x = np.divmod((flat - views.offsets[index]).astype(np.int32), views.cameras.size[index, 0])
    colour = views.pixels.take(flat, axis=0) / np.float32(255)
    ones = np.ones((len(flat), 1), np.float32)
    alpha = colour[:, 3:].copy() if colour.shape[1] == 4 else ones
    lossmult = ones if config.disable_multiscale_loss else views.lossmult[index, None]
    if views.keep is not None:
        lossmult = lossmult * views.keep[flat, None]
    return Batch(index.astype(np.int32), x, y, colour[:, :3] * alpha, alpha, lossmult)


def draw_candidates(views: Views, config: Config, step: int, share: tuple[int, int]) -> Batch:
    """A batch with `Config.motion_candidates` pixels in each row, along a second axis."""
    batches = [draw_batch(views, config, step, share, k) for k in range(config.motion_candidates)]
    return Batch(*(np.stack(fields, axis=1) for fields in zip(*batches, strict=True)))


def _draw_detail(
    views: Views, random: np.random.Generator, span: tuple[int, int], count: int
) -> np.ndarray:
    """Pixels drawn more often the more they differ from the next, so seldom from a plain backdrop.

    Choosing among a few candidates needs no table as large as the images.
    """
    candidates = random.integers(*span, 4 * count)
    here, right = (views.pixels.take(candidates + i, axis=0, mode="clip") for i in (0, 1))
    change = np.abs(here.astype(np.float32) - right) @ np.ones(here.shape[1], np.float32)
    mass = np.cumsum(np.sqrt(change) + 1e-3, dtype=float)
    return candidates[np.searchsorted(mass, (np.arange(count) + 0.5) * (mass[-1] / count))]
