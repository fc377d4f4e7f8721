"""Volumetric rendering: from densities and colours along a ray to a pixel."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import stepfun
from ddnerf_jax.core.dispatch import replaceable


def capped_exp(x: Array) -> Array:
    """A density activation that spans many scales. Past its cap the gradient still passes."""
    return jnp.exp(x - jax.lax.stop_gradient(jnp.maximum(x - 12, 0)))


@replaceable
def compute_weights(
    density: Float[Array, "*b n"], t: Float[Array, "*b n+1"], directions: Float[Array, "*b 3"]
) -> Float[Array, "*b n"]:
    """The chance that the ray ends in each interval: its alpha times the transmittance to it."""
    lengths = jnp.maximum(jnp.diff(t), 0)  # Rounding can swap edges that almost coincide.
    depth = density * lengths * jnp.linalg.norm(directions, axis=-1, keepdims=True)
    before = jnp.concatenate(
        [jnp.zeros_like(depth[..., :1]), jnp.cumsum(depth[..., :-1], axis=-1)], axis=-1
    )
    return -jnp.expm1(-depth) * jnp.exp(-before)


@replaceable
def composite(
    weights: Float[Array, "*b n"],
    rgb: Float[Array, "*b n 3"],
    background: Float[Array, "*#b 3"] | float,
) -> Float[Array, "*b 3"]:
    """The ray's colour in front of `background`."""
    acc = jnp.sum(weights, axis=-1, keepdims=True)
    return jnp.sum(weights[..., None] * rgb, axis=-2) + (1 - acc) * background


def expected_distance(
    weights: Float[Array, "*b n"], positions: Float[Array, "*b n"], far: Float[Array, "*b 1"]
) -> Float[Array, "*b"]:
    """The weighted mean of `positions`, in units of t. An empty ray gets `far`."""
    mean = jnp.sum(stepfun.normalize(weights) * positions, axis=-1)
    return jnp.where(jnp.sum(weights, axis=-1) > stepfun.EMPTY, mean, far[..., 0])
