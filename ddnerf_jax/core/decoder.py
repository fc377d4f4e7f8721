"""The tiny network that turns a grid's features into raw density and colour."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core.dispatch import replaceable


class Layers(NamedTuple):
    """The decoder's weights. The head's bias comes with each ray."""

    trunk: Float[Array, "features width"]
    trunk_bias: Float[Array, " width"]
    density: Float[Array, "width 1"]
    density_bias: Float[Array, " 1"]
    head: Float[Array, "width width"]
    rgb: Float[Array, "width 3"]
    rgb_bias: Float[Array, " 3"]


@replaceable
def decode(
    layers: Layers,
    features: Sequence[Float[Array, "rays*n c"]],
    ray_bias: Float[Array, "rays width"],
) -> tuple[Float[Array, "rays n"], Float[Array, "rays n 3"]]:
    """Raw density and colour, from `features` side by side.

    `ray_bias` is added before the head's activation. It carries all that is the same along a ray,
    such as the view direction, which is so worked out once a ray.
    """
    rays, width = ray_bias.shape
    hidden = jax.nn.relu(jnp.concatenate(features, axis=-1) @ layers.trunk + layers.trunk_bias)
    density = (hidden @ layers.density + layers.density_bias).reshape(rays, -1)
    head = jax.nn.relu((hidden @ layers.head).reshape(rays, -1, width) + ray_bias[:, None])
    rgb = (head.reshape(hidden.shape) @ layers.rgb + layers.rgb_bias).reshape(rays, -1, 3)
    return density, rgb
