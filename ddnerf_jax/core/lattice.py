"""Reading learned values from lattices.

Points lie in the unit cube, with xyz on the first axis, so that arithmetic runs along the batch.
"""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ddnerf_jax.core.fusion import stored

_PLANE_AXES = ((0, 1), (0, 2), (1, 2))
_HASH_PRIMES = (1, 2654435761, 805459861)


class _Cells(NamedTuple):
    below: Int[Array, "3 n"]  # The lattice line below each coordinate.
    beyond: Float[Array, "3 n 1"]  # The way from it to the next.


def _cells(x: Float[Array, "3 n"], size: int) -> _Cells:
    x = x * (size - 1)
    below = jnp.clip(x.astype(jnp.int32), 0, size - 2)
    return _Cells(stored(below), stored(x - below)[..., None])


def _rows(table: Array, index: Array) -> Array:
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def read_nearest(cube: Float[Array, "size size size"], x: Float[Array, "3 *b"]) -> Array:
    """The value of the voxel that holds each point."""
    size = len(cube)
    i, j, k = jnp.clip((x * size).astype(jnp.int32), 0, size - 1)
    return stored(_rows(cube.reshape(-1), stored((i * size + j) * size + k)))


def read_planes(
    planes: list[Float[Array, "size size c"]], x: Float[Array, "3 n"]
) -> Float[Array, "n c"]:
    """The product of the xy, xz and yz planes, each interpolated (Fridovich-Keil et al. 2023)."""
    size = len(planes[0])
    below, beyond = _cells(x, size)

    def read(plane: Array, u: int, v: int) -> Array:
        table, start = plane.reshape(size * size, -1), below[u] * size + below[v]
        low, high = (
            _rows(table, at) * (1 - beyond[v]) + _rows(table, at + 1) * beyond[v]
            for at in (start, start + size)
        )
        return low * (1 - beyond[u]) + high * beyond[u]

    xy, xz, yz = (read(plane, *axes) for plane, axes in zip(planes, _PLANE_AXES, strict=True))
    return xy * xz * yz


def read_hashed(
    table: Float[Array, "rows c"], x: Float[Array, "3 n"], size: int
) -> Float[Array, "n c"]:
    """Trilinear interpolation in a lattice whose points share `table` (Müller et al. 2022)."""
    below, beyond = _cells(x, size)
    total = jnp.zeros(())
    for corner in itertools.product((0, 1), repeat=3):
        i, j, k = ((below[axis] + up).astype(jnp.uint32) for axis, up in enumerate(corner))
        if size**3 <= len(table):
            row = (i * size + j) * size + k
        else:
            p, q, r = np.array(_HASH_PRIMES, np.uint32)
            row = (i * p ^ j * q ^ k * r) % len(table)
        weight = math.prod(beyond[a] if up else 1 - beyond[a] for a, up in enumerate(corner))
        total += weight * _rows(table, row.astype(jnp.int32))
    return total


def roughness(plane: Float[Array, "size size c"]) -> Array:
    """The mean squared difference between neighbours."""
    return jnp.mean(jnp.diff(plane, axis=0) ** 2) + jnp.mean(jnp.diff(plane, axis=1) ** 2)
