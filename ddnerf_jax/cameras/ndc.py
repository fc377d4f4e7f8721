"""Normalised device coordinates: the half-space beyond z = -1, squeezed into a box.

t runs from 0 on that plane to 1 at infinity, evenly in disparity (NeRF, appendix C).
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

Vector = Float[Array, "*b 3"]

_MIN_SLOPE = 1e-3  # A ray that never reaches the plane is bent until it does.
_MAX_DEPTH = 1e3  # Stands for infinity, in units of the plane's depth.


def to_ndc(origins: Vector, directions: Vector, ndc: tuple[float, float]) -> tuple[Vector, Vector]:
    """The same rays in NDC. `ndc` is (-2f/W, -2f/H)."""
    slope = directions[..., :2] / jnp.minimum(directions[..., 2:], -_MIN_SLOPE)
    on_plane = origins[..., :2] - (1 + origins[..., 2:]) * slope
    scale, one = jnp.array(ndc), jnp.ones_like(slope[..., :1])
    return (
        jnp.concatenate([-scale * on_plane, -one], axis=-1),
        jnp.concatenate([scale * (slope + on_plane), 2 * one], axis=-1),
    )


def t_from_ndc(t: np.ndarray, origin_z: np.ndarray, direction_z: np.ndarray) -> np.ndarray:
    """The t along the original ray of the point at `t` along the ray in NDC."""
    z = -1 / np.maximum(1 - t, 1 / _MAX_DEPTH)
    return (z - origin_z) / np.minimum(direction_z, -_MIN_SLOPE)
