"""Gaussians that stand in for the conical frustums of a pixel's cone (mip-NeRF, section 3.1).

Moments are `(t_mean, t_var, r_var)`: the mean and variance along the ray, and the variance
along any one axis across it.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import stepfun
from ddnerf_jax.errors import UserError

Moments = tuple[Float[Array, "*b n"], Float[Array, "*b n"], Float[Array, "*b n"]]


class Gaussians(NamedTuple):
    """Gaussians in space, with the diagonal of each covariance."""

    mean: Float[Array, "*b n 3"]
    var: Float[Array, "*b n 3"]


def cone_moments(t: Float[Array, "*b n+1"], radii: Float[Array, "*b 1"]) -> Moments:
    """Moments of the conical frustums between the edges `t`."""
    m, h = stepfun.middles(t), jnp.diff(t) / 2
    # Written in this bounded ratio, nothing overflows far away or divides by zero at t = 0.
    ratio = h**2 / jnp.maximum(3 * m**2 + h**2, 1e-18)
    t_mean = m + 2 * m * ratio
    t_var = h**2 / 3 - (4 / 15) * ratio**2 * (12 * m**2 - h**2)
    r_var = radii**2 * (m**2 / 4 + (5 / 12) * h**2 - (4 / 15) * h**2 * ratio)
    return t_mean, t_var, r_var


def cylinder_moments(t: Float[Array, "*b n+1"], radii: Float[Array, "*b 1"]) -> Moments:
    """Moments of the cylinders between the edges `t`."""
    m, h = stepfun.middles(t), jnp.diff(t) / 2
    return m, h**2 / 3, jnp.broadcast_to(radii**2 / 4, m.shape)


RAY_SHAPES = {"cone": cone_moments, "cylinder": cylinder_moments}


def cast_rays(
    t: Float[Array, "*b n+1"],
    origins: Float[Array, "*b 3"],
    directions: Float[Array, "*b 3"],
    radii: Float[Array, "*b 1"],
    ray_shape: str = "cone",
) -> Gaussians:
    """One Gaussian for each interval of each ray."""
    if ray_shape not in RAY_SHAPES:
        raise UserError(f"ray_shape is {ray_shape!r}. Set it to 'cone' or 'cylinder'.")
    t_mean, t_var, r_var = (x[..., None] for x in RAY_SHAPES[ray_shape](t, radii))
    d = directions[..., None, :]
    across = 1 - d**2 / jnp.maximum(jnp.sum(d**2, axis=-1, keepdims=True), 1e-18)
    return Gaussians(origins[..., None, :] + t_mean * d, t_var * d**2 + r_var * across)
