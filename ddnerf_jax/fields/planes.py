"""Feature planes, whose product stands for a volume (K-Planes, Fridovich-Keil et al. 2023)."""

from collections.abc import Sequence

import flax.linen as nn
import jax
from jaxtyping import Array, Float

from ddnerf_jax.core import grid

SPACE_AXES = ((0, 1), (0, 2), (1, 2))


def make_planes(owner: nn.Module, level: int, size: int, channels: int) -> list[Array]:
    """The xy, xz and yz planes of one level, as parameters of `owner`."""

    def init(key: Array) -> Array:
        # Away from zero, where a product of planes has no gradient.
        return jax.random.uniform(key, (size, size, channels), minval=0.3, maxval=0.5)

    return [owner.param(f"plane_{level}_{axes}", init) for axes in ("xy", "xz", "yz")]


def read_planes(
    planes: Sequence[Float[Array, "height width c"]],
    axes: Sequence[tuple[int, int]],
    x: Float[Array, "d n"],
) -> list[Float[Array, "n c"]]:
    """Each plane's features, at its two `axes` of the points."""
    levels = [grid.GridLevel(pair, p.shape[:2]) for p, pair in zip(planes, axes, strict=True)]
    return grid.interpolate([plane.reshape(-1, plane.shape[-1]) for plane in planes], levels, x)


def read_volume(planes: Sequence[Array], x: Float[Array, "3 n"]) -> Float[Array, "n c"]:
    """The product of one level's three planes."""
    xy, xz, yz = read_planes(planes, SPACE_AXES, x)
    return xy * xz * yz
