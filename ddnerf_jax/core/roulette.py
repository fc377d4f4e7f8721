"""Backpropagating only the samples that matter, without bias.

Most samples lie behind a surface or on a pixel that is right already, and their gradient is tiny.
The CPU kernels skip a sample whose gradient is exactly zero.
"""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

_GOLDEN = 0.6180339887


@functools.partial(jax.custom_vjp, nondiff_argnums=(3,))
def russian_roulette(
    density: Float[Array, "*b n"],
    rgb: Float[Array, "*b n 3"],
    uniform: Float[Array, "*b 1"],
    floor: float,
) -> tuple[Array, Array]:
    """`density` and `rgb` themselves. A sample's gradient of size g under `floor` is dropped, or
    else, with the chance g / floor, raised to `floor`. `uniform` is a random number for each ray.
    """
    return density, rgb


def _forward(density: Array, rgb: Array, uniform: Array, floor: float) -> tuple[tuple, Array]:
    return (density, rgb), uniform


def _backward(floor: float, uniform: Array, cotangents: tuple) -> tuple[Array, Array, None]:
    d_density, d_rgb = cotangents
    size = sum((jnp.abs(d_rgb[..., i]) for i in range(3)), start=jnp.abs(d_density))
    chance = jnp.minimum(size / floor, 1)
    draw = uniform + _GOLDEN * jnp.arange(size.shape[-1])
    # Written so that a NaN survives, and still marks the step as bad.
    gain = jnp.where(draw - jnp.floor(draw) >= chance - 1e-6, 0, 1 / jnp.maximum(chance, 1e-6))
    gain = jnp.where(chance >= 1, 1, gain)
    # Only the CPU's kernels skip zeros. Elsewhere this would add noise and save nothing.
    gain = jax.lax.platform_dependent(gain, cpu=lambda gain: gain, default=jnp.ones_like)
    return gain * d_density, gain[..., None] * d_rgb, None


russian_roulette.defvjp(_forward, _backward)
