"""Reading learned values from grids.

Points lie in the unit cube, with the coordinate on the first axis, so that arithmetic runs along
the batch.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from ddnerf_jax.core import contraction
from ddnerf_jax.core.dispatch import replaceable
from ddnerf_jax.core.fusion import barrier

HASH_PRIMES = (1, 2654435761, 805459861)


class GridLevel(NamedTuple):
    """A grid over two or three of a point's coordinates, with `sizes` vertices along them."""

    axes: tuple[int, ...]
    sizes: tuple[int, ...]


def level_weight(footprint: ArrayLike, size: int) -> Array:
    """1 while a sample is at most one cell wide, falling to 0 at two cells.

    A level cannot be read without aliasing by samples that are wider than its cells, so it fades,
    as in Zip-NeRF and in IPE.
    """
    return jnp.clip(2 - jax.lax.stop_gradient(footprint) * (size - 1), 0, 1)


@replaceable
def interpolate(
    tables: Sequence[Float[Array, "rows c"]],
    levels: Sequence[GridLevel],
    x: Float[Array, "d n"],
    footprint: Float[Array, " n"] | None = None,
) -> list[Float[Array, "n c"]]:
    """Each level's features at `x`, interpolated linearly. Past an edge, the slope goes on.

    A table with a row for every vertex is dense, in row-major order. The vertices of a larger grid
    share its rows through a spatial hash (Müller et al. 2022). `footprint` is each sample's width,
    which fades a level by `level_weight` of its largest size.
    """
    x, features = barrier(x), []
    for table, level in zip(tables, levels, strict=True):
        rows, weights = _corners(level, len(table), x)
        if footprint is not None:
            weights *= level_weight(footprint, max(level.sizes))
        features.append(barrier(_weighted_rows(table, barrier(rows), barrier(weights))))
    return features


def interpolate_rays(
    tables: Sequence[Float[Array, "rows c"]],
    levels: Sequence[GridLevel],
    x: Float[Array, "d *b n"],
    footprint: Float[Array, "*b n"] | None = None,
    strided: Float[Array, "d rays n"] | None = None,
    stride: int = 1,
) -> list[Float[Array, "points c"]]:
    """`interpolate`, for points along rays.

    The points' gradient is dear, and a camera's pose needs few rays. So `strided` may repeat the
    points of every `stride`-th ray. It then gets their gradient, that much larger, and `x` none.
    """
    n, tables = x.shape[-1], list(tables)

    def read(tables: list[Array], x: Array, footprint: Array | None) -> list[Array]:
        widths = None if footprint is None else footprint.ravel()
        return interpolate(tables, levels, x.reshape(len(x), -1), widths)

    if strided is None:
        return read(tables, x, footprint)

    def backward(saved: tuple, cotangents: list[Array]) -> tuple:
        tables, strided, footprint = saved
        footprint = None if footprint is None else footprint.reshape(-1, n)[::stride]
        some = [
            c.reshape(-1, n, c.shape[-1])[::stride].reshape(-1, c.shape[-1]) for c in cotangents
        ]
        (d_x,) = jax.vjp(lambda x: read(tables, x, footprint), strided)[1](some)
        return cotangents, (None, stride * d_x, None)

    attach = jax.custom_vjp(lambda features, _: features)
    attach.defvjp(lambda features, saved: (features, saved), backward)
    features = read(tables, jax.lax.stop_gradient(x), footprint)
    return attach(features, (tables, strided, footprint))


def _corners(
    level: GridLevel, table_rows: int, x: Float[Array, "d n"]
) -> tuple[Int[Array, "k n"], Float[Array, "k n"]]:
    """The row and the weight of each of the k corners of each point's cell."""
    offsets = np.array(list(itertools.product((0, 1), repeat=len(level.axes))), np.int32)
    dense = math.prod(level.sizes) <= table_rows
    rows, weights = jnp.zeros((), jnp.uint32), jnp.ones(())
    for axis, size, prime, up in zip(*level, HASH_PRIMES, offsets.T[..., None], strict=False):
        position = x[axis] * (size - 1)
        below = barrier(jnp.clip(position.astype(jnp.int32), 0, size - 2))
        beyond, vertex = barrier(position - below), (below + up).astype(jnp.uint32)
        rows = rows * size + vertex if dense else rows ^ vertex * np.uint32(prime)
        weights *= jnp.where(up, beyond, 1 - beyond)
    return (rows if dense else rows % table_rows).astype(jnp.int32), weights


def _rows(table: Array, index: Array) -> Array:
    return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@jax.custom_jvp
def _weighted_rows(table: Array, rows: Array, weights: Array) -> Array:
    terms = [weight[:, None] * _rows(table, row) for row, weight in zip(rows, weights, strict=True)]
    return sum(terms[1:], start=terms[0])


@_weighted_rows.defjvp
def _tangent(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    # On a CPU, k gathers are twice as fast as one, but one scatter is twice as fast as k.
    (table, rows, weights), (d_table, _, d_weights) = primals, tangents
    terms = weights[..., None] * _rows(d_table, rows) + d_weights[..., None] * _rows(table, rows)
    return _weighted_rows(*primals), terms.sum(0)


def read_nearest(cells: Float[Array, "*sizes"], x: Sequence[Array] | Array) -> Array:
    """The value of the cell that holds each point. `x` has a coordinate for each axis."""
    index = jnp.zeros((), jnp.int32)
    for along, size in zip(x, cells.shape, strict=True):
        index = index * size + jnp.clip((along * size).astype(jnp.int32), 0, size - 1)
    return barrier(_rows(cells.reshape(-1), barrier(index)))


@replaceable
def read_along_rays(
    voxels: Float[Array, "*sizes"],
    origins: Float[Array, "*b 3"],
    directions: Float[Array, "*b 3"],
    t: Float[Array, "*b n"],
    radius: Float[ArrayLike, "*#b #1"],
    margin: float,
    time: Float[Array, "*b 1"] | None = None,
) -> Float[Array, "*b n"]:
    """The voxel that holds each ray's contracted point at `t`. Only `voxels` gets a gradient.

    With a `time`, from 0 to 1, `voxels` has a fourth axis for it, in front.
    """
    x = contraction.points_in_cube(origins, directions, t, radius, margin)
    return read_nearest(voxels, x if time is None else [time, *x])


def total_variation(plane: Array, axes: tuple[int, ...] = (0, 1)) -> Array:
    """The mean squared difference between neighbours, summed over `axes`."""
    return sum((jnp.mean(jnp.diff(plane, axis=a) ** 2) for a in axes), start=jnp.zeros(()))
