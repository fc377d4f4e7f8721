"""Rays and the unit sphere, and NeRF++'s coordinates beyond it (Zhang et al. 2020).

Beyond the sphere a ray is measured by `s = 1/r`, which falls to 0 at infinity. Only the part of
a ray that moves away from the centre can be measured so.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core.rays import Rays

Bound = Float[Array, "*b 1"]

_LEAST_S = 1e-3  # Stands for infinity.


def closest(rays: Rays) -> tuple[Bound, Float[Array, "*b 3"], Bound]:
    """The t at which each ray's line is closest to the centre, that point, and |d|."""
    speed = jnp.linalg.norm(rays.directions, axis=-1, keepdims=True)
    t = -jnp.sum(rays.origins * rays.directions, axis=-1, keepdims=True) / speed**2
    return t, rays.origins + t * rays.directions, speed


def _leg(hypotenuse: Array | float, other_squared: Array) -> Array:
    # Above zero, where the root's gradient is finite.
    return jnp.sqrt(jnp.maximum(hypotenuse**2 - other_squared, 1e-20))


def crossing(rays: Rays) -> tuple[Bound, Bound]:
    """The t at which each ray enters and leaves the sphere, but no sooner than `near`.

    For a ray that misses, both are where it comes closest.
    """
    t, point, speed = closest(rays)
    half = _leg(1.0, jnp.sum(point**2, axis=-1, keepdims=True)) / speed
    return jnp.maximum(t - half, rays.near), jnp.maximum(t + half, rays.near)


def inverse_radius(rays: Rays, t: Bound) -> Bound:
    """The s of the point at `t`."""
    return 1 / jnp.linalg.norm(rays.origins + t * rays.directions, axis=-1, keepdims=True)


def inverted_points(rays: Rays, s: Float[Array, "*b n"]) -> Float[Array, "*b n 4"]:
    """`(x/r, y/r, z/r, 1/r)` of the points at `s`, which may be 0."""
    _, point, speed = closest(rays)
    across = s[..., None] * point[..., None, :]
    along = _leg(1.0, jnp.sum(across**2, axis=-1, keepdims=True))
    unit = across + along * (rays.directions / speed)[..., None, :]
    return jnp.concatenate([unit, s[..., None]], axis=-1)


def distance_at(rays: Rays, s: Float[Array, "*b n"]) -> Float[Array, "*b n"]:
    """The t of the points at `s`."""
    t, point, speed = closest(rays)
    radius = 1 / jnp.maximum(s, _LEAST_S)
    return t + _leg(radius, jnp.sum(point**2, axis=-1, keepdims=True)) / speed
