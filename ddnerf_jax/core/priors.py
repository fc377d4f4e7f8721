"""Priors on the geometry of a real capture. Each gives one value a ray.

They work in disparity, 1/t, which along a pinhole camera's rays is affine on any plane.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core.fusion import barrier


def relative_gap(a: Array, b: Array) -> Array:
    """How far two positive values lie apart, as a fraction of the larger."""
    return (a - b) / jnp.maximum(a, b)


def sparse_depth(
    disparity: Float[Array, "*b n"],
    weights: Float[Array, "*b n"],
    target: Float[Array, "*b"],
    tolerance: float,
) -> Float[Array, "*b"]:
    """How far the weights lie from a known surface, after DS-NeRF (Deng et al. 2022).

    The cost is linear beyond a relative gap of `tolerance`, so a wrong point does little harm.
    Light that passes through counts as wholly wrong.
    """
    gap = relative_gap(disparity, target[..., None])
    return jnp.sum(weights * (jnp.hypot(gap, tolerance) - tolerance - 1), axis=-1) + 1


def curvature(disparity: Float[Array, " b"], tolerance: float) -> Float[Array, " b"]:
    """For each ray and the next three, whose pixels form a parallelogram: how bent the surface is.

    It is zero on a plane at any slant, and grows only as a logarithm, which spares true edges.
    The last three rays have no parallelogram, and get zero.
    """
    # Without the barriers, XLA's CPU backend (jaxlib 0.10.2) fuses the shifts' gradients into a
    # YNNPACK loop, which reads memory that it never wrote when the batch is large.
    disparity = barrier(disparity)
    a, b, c, d = (disparity[i : max(len(disparity) - 3, 0) + i] for i in range(4))
    bend = 4 * (a - b - c + d) / (a + b + c + d + 1e-12)
    cost = 0.1 * jnp.log1p((jnp.hypot(bend, tolerance) - tolerance) / 0.1)
    return barrier(jnp.pad(cost, (0, len(disparity) - len(cost))))
