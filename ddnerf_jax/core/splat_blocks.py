"""Splats as they lie while they train, and the optimiser's step on them.

A block holds 16 neighbouring splats, with a row for each of their numbers. A camera sees few of
the blocks, and a CPU neither reads nor writes the others.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ddnerf_jax.core import harmonics, splats
from ddnerf_jax.core.dispatch import replaceable
from ddnerf_jax.core.splats import Footprints, Pinhole, Size, Splats

BLOCK = 16
SHAPE = 11
"""The columns before the harmonics: a mean, log scales, a quaternion and a logit."""
MOST_LOGIT = 4.59
"""Just under that of the most opaque splat that is drawn."""

Blocks = Float[Array, "blocks numbers 16"]


class Moments(NamedTuple):
    """The optimiser's state, in blocks. A splat's moves only in the steps that see it."""

    mu: Blocks  # Of the shape's gradient.
    nu: Blocks  # Of its square, and then of the three colours'.
    tallies: Blocks  # Sightings in all; recent sightings; the recent pull on the centre, in all.


MOMENT_COLUMNS = (SHAPE, SHAPE + 3, 3)


class Rates(NamedTuple):
    """The settings of one step."""

    position: ArrayLike  # Over the depth, so an angle.
    scale: ArrayLike
    rotation: ArrayLike
    opacity: ArrayLike
    color: ArrayLike
    harmonics: ArrayLike  # Those above degree 0.
    b1: ArrayLike
    b2: ArrayLike
    eps: ArrayLike
    largest: ArrayLike  # The bound on a standard deviation, over the depth.


def to_blocks(rows: Any) -> Any:
    """`[n, numbers]` in blocks, for NumPy's arrays or JAX's. n is a multiple of `BLOCK`."""
    return rows.reshape(-1, BLOCK, rows.shape[1]).swapaxes(1, 2)


def from_blocks(blocks: Any) -> Any:
    """The inverse of `to_blocks`."""
    return blocks.swapaxes(1, 2).reshape(-1, blocks.shape[1])


def to_rows(some: Splats) -> np.ndarray:
    """Each splat's numbers side by side."""
    flat = [np.reshape(x, (len(x), int(np.prod(x.shape[1:])))) for x in some]
    return np.concatenate(flat, axis=1, dtype=np.float32)


def from_rows(rows: Any) -> Splats:
    """The inverse of `to_rows`. NumPy's fields are views of `rows`."""
    colors = rows[:, SHAPE:].reshape(len(rows), (rows.shape[1] - SHAPE) // 3, 3)
    return Splats(rows[:, :3], rows[:, 3:6], rows[:, 6:10], rows[:, 10], colors)


def padded_blocks(rows: np.ndarray, count: int = 1) -> np.ndarray:
    """Blocks with room for at least `count` rows. A row of zeros is no splat, and is not drawn."""
    whole = len(rows) // BLOCK
    blocks = np.zeros((-(-max(count, len(rows)) // BLOCK), rows.shape[1], BLOCK), np.float32)
    blocks[:whole] = to_blocks(rows[: whole * BLOCK])
    blocks[whole : whole + 1, :, : len(rows) % BLOCK] = rows[whole * BLOCK :].T
    return blocks


@replaceable
def project_blocks(blocks: Blocks, camera: Pinhole, size: Size) -> Footprints:
    """`splats.project`, of splats in blocks."""
    return splats.project(from_rows(from_blocks(blocks)), camera, size)


@replaceable
def descend(
    blocks: Blocks, moments: Moments, camera: Pinhole, gradient: Footprints, rates: Rates
) -> tuple[Blocks, Moments]:
    """One step from the `gradient` of the footprints, for the splats whose opacity has one.

    The shape follows Adam. A colour's harmonics share one second moment and have no first, which
    halves the memory that a step moves. A splat whose gradient is not finite is left as it was.
    """
    rows, (mu, nu, tallies) = from_blocks(blocks), map(from_blocks, moments)
    before, colors = (rows, mu, nu, tallies), rows[:, SHAPE:]

    def footprints(shape: Array) -> Footprints:
        return splats.footprints(from_rows(jnp.hstack([shape, colors])), camera)

    found, pull_back = jax.vjp(footprints, rows[:, :SHAPE])
    (of_shape,) = pull_back(gradient._replace(colors=jnp.zeros_like(gradient.colors)))
    # A colour that is clamped at 0 may rise again.
    of_color = jnp.where((found.colors > 0) | (gradient.colors < 0), gradient.colors, 0).T
    squares = jnp.hstack([of_shape, of_color]) ** 2
    seen = (gradient.opacities != 0) & jnp.isfinite(squares.sum(1)) & (found.depths > 0)

    pull = jnp.hypot(*gradient.centres)
    tallies += jnp.stack([jnp.ones_like(pull), jnp.ones_like(pull), pull], axis=1)
    mu += (1 - rates.b1) * (of_shape - mu)
    nu += jnp.maximum(1 - rates.b2, 1 / tallies[:, :1]) * (squares - nu)
    scaling = jax.lax.rsqrt(nu + rates.eps**2)

    old, step, depths = from_rows(rows), mu * scaling[:, :SHAPE], found.depths[:, None]
    along = splats.view_basis(old, camera.position)[..., None] / harmonics.CONSTANT
    change = along * (of_color * scaling[:, SHAPE:])[:, None]
    white = 0.5 / harmonics.CONSTANT  # The mean colour stays within what viewers can store.
    columns = [
        old.means - rates.position * depths * step[:, :3],
        jnp.minimum(old.log_scales - rates.scale * step[:, 3:6], jnp.log(rates.largest * depths)),
        old.quaternions / jnp.linalg.norm(old.quaternions, axis=1, keepdims=True)
        - rates.rotation * step[:, 6:10],
        jnp.minimum(old.logits - rates.opacity * step[:, 10], MOST_LOGIT)[:, None],
        jnp.clip(old.harmonics[:, 0] - rates.color * change[:, 0], -white, white),
        (old.harmonics - rates.harmonics * change).reshape(len(rows), -1)[:, 3:],
    ]
    blocks, *kept = (
        to_blocks(jnp.where(seen[:, None], new, old))
        for new, old in zip((jnp.hstack(columns), mu, nu, tallies), before, strict=True)
    )
    return blocks, Moments(*kept)
