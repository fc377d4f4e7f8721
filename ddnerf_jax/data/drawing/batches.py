"""Training batches: which pixels, and their colours. The device turns them into rays."""

import collections
from typing import NamedTuple, cast

import numpy as np

from ddnerf_jax.cameras.camera import Lens
from ddnerf_jax.config import Config
from ddnerf_jax.data.drawing import detail
from ddnerf_jax.data.drawing.depth_hints import DepthHints
from ddnerf_jax.data.drawing.error_map import ErrorMap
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


class Guides(NamedTuple):
    """What else is known of b pixels' geometry."""

    point: np.ndarray | None = None  # float32 [b, 4]: a sparse point and 1, or zeros.
    plain: np.ndarray | None = None  # float32 [b]: how plain this pixel and the next three are.
    nearest: np.ndarray | None = None  # float32 [b]: the distance of the points around it, or 0.


# `Batch` unpacks into its six arrays in released programs, so the guides come in a longer tuple.
GuidedBatch = collections.namedtuple("GuidedBatch", (*Batch._fields, "guides"))  # type: ignore[misc]


def guides_of(batch: Batch) -> Guides:
    """The guides that came with `batch`, if any did."""
    return getattr(batch, "guides", Guides())


def draw_batch(
    views: Views,
    config: Config,
    step: int,
    share: tuple[int, int] = (0, 1),
    variant: int = 0,
    hints: DepthHints | None = None,
    errors: ErrorMap | None = None,
) -> Batch:
    """The batch of `step`, which depends only on the arguments, so that a run can resume.

    `share` is (host, hosts): each host takes its own contiguous part of the same batch.
    Each `variant` is another such batch. With no map of `errors`, `Config.error_fraction` of the
    rays are drawn by local contrast alone.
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
    rest, point, plain = flat, None, None  # Each way of drawing takes its rows from the rest.
    if config.plane_loss_mult:
        fours = int(config.plane_fraction * len(flat)) // 4
        plain = np.zeros(len(flat), np.float32)
        corners, plain[: 4 * fours : 4] = _draw_fours(views, random, rest[:fours], config)
        rest[: 4 * fours], rest = corners.ravel(), rest[4 * fours :]
    if hints is not None:
        count = min(round(config.depth_fraction * len(flat)), len(rest))
        point, start = np.zeros((len(flat), 4), np.float32), len(flat) - len(rest)
        rest[:count], point[start : start + count] = _draw_points(views, random, hints, count)
        rest = rest[count:]
    weights, by_detail = np.ones(len(flat), np.float32), config.detail_fraction
    if errors is None:
        by_detail += config.error_fraction
    elif count := min(round(config.error_fraction * len(flat)), len(rest)):
        rest[-count:], weights[-count:] = errors.draw(random, step, (first, last), count)
        rest = rest[:-count]
    if count := min(round(by_detail * len(flat)), len(rest)):
        rest[:count] = _draw_detail(views, random, span, count, config.detail_symmetric)
    rows = slice(host * len(flat) // hosts, (host + 1) * len(flat) // hosts)
    flat = flat[rows]
    point, plain = (None if x is None else x[rows] for x in (point, plain))

    index, x, y = views.locate(flat)
    colour = views.pixels.take(flat, axis=0) / np.float32(255)
    ones = np.ones((len(flat), 1), np.float32)
    alpha = colour[:, 3:].copy() if colour.shape[1] == 4 else ones
    lossmult = ones if config.disable_multiscale_loss else views.lossmult[index, None]
    lossmult = lossmult * weights[rows, None]
    if views.keep is not None:
        lossmult = lossmult * views.keep[flat, None]
    free = (
        None if hints is None else hints.nearest_at(index, np.c_[x, y] / views.cameras.size[index])
    )
    batch = Batch(index.astype(np.int32), x, y, colour[:, :3] * alpha, alpha, lossmult)
    if point is None and plain is None:
        return batch
    return cast(Batch, GuidedBatch._make((*batch, Guides(point, plain, free))))


def draw_candidates(views: Views, config: Config, step: int, share: tuple[int, int]) -> Batch:
    """A batch with `Config.motion_candidates` pixels in each row, along a second axis."""
    batches = [draw_batch(views, config, step, share, k) for k in range(config.motion_candidates)]
    return Batch(*(np.stack(fields, axis=1) for fields in zip(*batches, strict=True)))


def _draw_fours(
    views: Views, random: np.random.Generator, flat: np.ndarray, config: Config
) -> tuple[np.ndarray, np.ndarray]:
    """The corners `[n, 4]` of a parallelogram near each pixel, and how plain they are, 0 to 1."""
    index, x, y = views.locate(flat)
    size = views.cameras.size[index][:, None]
    reach = config.plane_span * size.mean(-1, keepdims=True) * random.random((len(flat), 1, 1))
    reach = np.minimum(reach, (size - 1) // 2)
    u, v = np.rint(reach * random.uniform(-1, 1, (2, len(flat), 1, 2))).astype(int)
    offsets = np.concatenate([0 * u, u, v, u + v], axis=1)
    first = np.stack([x, y], axis=-1)[:, None]
    first = first.clip(-offsets.min(1, keepdims=True), size - 1 - offsets.max(1, keepdims=True))
    x, y = np.moveaxis(first + offsets, -1, 0)
    corners = views.place(index[:, None], x, y)
    colours = views.pixels.take(corners.T, axis=0)
    contrast = (colours.max(0) - colours.min(0)).max(-1) / 255
    usable = colours[..., 3:].min((0, 2), initial=255) == 255
    usable &= views.cameras.lens[index] == Lens.PERSPECTIVE  # Other lenses bend a plane.
    if views.keep is not None:
        usable &= views.keep[corners].all(-1)
    return corners, usable * np.exp(-contrast / config.plane_contrast)


def _draw_points(
    views: Views, random: np.random.Generator, hints: DepthHints, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Pixels that show a sparse point, and those points, each with a 1 after it."""
    index, x, y, points = hints.draw(random, count)
    flat = views.place(index, x.astype(int), y.astype(int))
    return flat, np.column_stack([points, np.ones(count)])


def _draw_detail(
    views: Views, random: np.random.Generator, span: tuple[int, int], count: int, symmetric: bool
) -> np.ndarray:
    """Pixels drawn more often the more they differ from a neighbour."""
    candidates = random.integers(*span, detail.CANDIDATES * count)
    steps: np.ndarray | int = 1
    if symmetric:
        index, _, _ = views.locate(candidates)
        steps = detail.steps_to_neighbours(random, views.cameras.size[index, 0])
    return candidates[detail.choose(detail.local_contrast(views, candidates, steps) + 1e-3, count)]
