"""Reading learned values from lattices.

Points lie in the unit cube, with xyz on the first axis, so that arithmetic runs along the batch.
"""

import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddnerf_jax.core.fusion import stored

_PLANE_AXES = ((0, 1), (0, 2), (1, 2))
_HASH_PRIMES = np.array((1, 2654435761, 805459861), np.uint32)


def _cells(x: Float[Array, "*b"], size: int) -> tuple[Int[Array, "*b"], Float[Array, "*b"]]:
    """The lattice line below each coordinate, and the way from it to the next."""
    x = x * (size - 1)
    below = jnp.clip(x.astype(jnp.int32), 0, size - 2)
    return stored(below), stored(x - below)


def _corners(dimensions: int) -> np.ndarray:
    """`[dimensions, corners, 1]`: 0 or 1 along each axis, for each corner of a cell."""
    return np.array(list(itertools.product((0, 1), repeat=dimensions)), np.int32).T[..., None]


def _rows(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _blend(
    table: Float[Array, "rows c"], rows: Int[Array, "k n"], weights: Float[Array, "k n"]
) -> Float[Array, "n c"]:
    """Each point's weighted sum of k rows."""
    return stored(_weighted_rows(table, stored(rows), stored(weights)))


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
    return stored(_rows(cells.reshape(-1), stored(index)))


def read_plane(
    plane: Float[Array, "height width c"], u: Float[Array, " n"], v: Float[Array, " n"]
) -> Float[Array, "n c"]:
    """Bilinear interpolation. Past an edge, its slope goes on."""
    height, width, channels = plane.shape
    (i, down), (j, across), (lower, right) = _cells(u, height), _cells(v, width), _corners(2)
    weights = jnp.where(lower, down, 1 - down) * jnp.where(right, across, 1 - across)
    rows = (i + lower) * width + j + right
    return _blend(plane.reshape(-1, channels), rows, weights)


def read_planes(
    planes: list[Float[Array, "size size c"]], x: Float[Array, "3 n"]
) -> Float[Array, "n c"]:
    """The product of the xy, xz and yz planes, each interpolated (Fridovich-Keil et al. 2023)."""
    pairs = zip(planes, _PLANE_AXES, strict=True)
    xy, xz, yz = (read_plane(plane, x[u], x[v]) for plane, (u, v) in pairs)
    return xy * xz * yz


def read_hashed(
    table: Float[Array, "rows c"], x: Float[Array, "3 n"], size: int
) -> Float[Array, "n c"]:
    """Trilinear interpolation in a lattice whose points share `table` (Müller et al. 2022)."""
    (below, beyond), up = _cells(x, size), _corners(3)
    i, j, k = ((below[axis] + up[axis]).astype(jnp.uint32) for axis in range(3))
    if size**3 <= len(table):
        rows = (i * size + j) * size + k
    else:
        p, q, r = _HASH_PRIMES
        rows = (i * p ^ j * q ^ k * r) % len(table)
    weights = math.prod(jnp.where(up[a], beyond[a], 1 - beyond[a]) for a in range(3))
    return _blend(table, rows.astype(jnp.int32), jnp.asarray(weights))


def roughness(plane: Array, axes: tuple[int, ...] = (0, 1)) -> Array:
    """The mean squared difference between neighbours, summed over `axes`."""
    return sum((jnp.mean(jnp.diff(plane, axis=a) ** 2) for a in axes), start=jnp.zeros(()))
