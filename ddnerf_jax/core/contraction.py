"""Contracting all of space into a bounded region, after mip-NeRF 360 (equation 10)."""

import functools

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ddnerf_jax.core.frustum import Gaussians
from ddnerf_jax.core.fusion import barrier


def contract_gaussians(gaussians: Gaussians) -> Gaussians:
    """Leaves the unit ball alone and moves radius `r > 1` to `2 - 1/r`.

    The variances follow the map's Jacobian at the mean.
    """
    mean, var = gaussians
    r = jnp.sqrt(jnp.maximum(jnp.sum(mean**2, axis=-1, keepdims=True), 1))
    across, along = (2 - 1 / r) / r, 1 / r**2
    # The Jacobian is across * I + gap * u u^T, with u the unit vector towards the mean.
    gap, u2 = along - across, (mean / r) ** 2
    mixed = gap**2 * u2 * jnp.sum(u2 * var, axis=-1, keepdims=True)
    return Gaussians(mean * across, jnp.maximum(var * across * (across + 2 * gap * u2) + mixed, 0))


def contract_to_cube(
    x: Float[Array, "3 *b"], radius: ArrayLike, margin: float
) -> Float[Array, "3 *b"]:
    """Maps all of space into the unit cube, for a grid. xyz is on the first axis.

    The cube of half-side `radius` keeps its shape. The rest fills a shell around it, `margin`
    times that half-side thick, with no kink where the two meet.
    """
    return 0.5 + x * cube_scale(x, radius, margin)


def cube_scale(x: Float[Array, "3 *b"], radius: ArrayLike, margin: float) -> Float[Array, "*b"]:
    """The length in the cube of a unit step at `x`, along the shell that `x` lies in."""
    x = x / radius
    beyond = jnp.maximum(functools.reduce(jnp.maximum, jnp.abs(x)) - 1, 0)
    contracted = 1 + margin * beyond / (margin + beyond)
    return contracted / (1 + beyond) / ((2 + 2 * margin) * radius)


def points_in_cube(
    origins: Float[Array, "*b 3"],
    directions: Float[Array, "*b 3"],
    t: Float[Array, "*b n"],
    radius: ArrayLike,
    margin: float,
) -> Float[Array, "3 *b n"]:
    """`contract_to_cube` of each ray's points at `t`."""
    return contract_to_cube(points_along(origins, directions, t), radius, margin)


def points_along(
    origins: Float[Array, "*b 3"], directions: Float[Array, "*b 3"], t: Float[Array, "*b n"]
) -> Float[Array, "3 *b n"]:
    """Each ray's points at `t`, with xyz on the first axis."""
    start, along = (barrier(jnp.moveaxis(v, -1, 0)[..., None]) for v in (origins, directions))
    return start + t * along
