"""The record that cameras hand to models."""

from typing import NamedTuple

from jaxtyping import Array, Float


class Rays(NamedTuple):
    """A batch of pixel cones, with the fields and shapes of mip-NeRF's `Rays`."""

    origins: Float[Array, "*b 3"]
    directions: Float[Array, "*b 3"]
    viewdirs: Float[Array, "*b 3"]  # Unit length, and never warped by NDC.
    radii: Float[Array, "*b 1"]  # The cone's radius at t = 1.
    lossmult: Float[Array, "*b 1"]  # The ray's weight in the loss.
    near: Float[Array, "*b 1"]
    far: Float[Array, "*b 1"]
