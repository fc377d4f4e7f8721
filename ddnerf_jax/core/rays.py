"""The record that cameras hand to models."""

import collections
from typing import NamedTuple, cast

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


_TimedRays = collections.namedtuple("_TimedRays", (*Rays._fields, "time"))  # type: ignore[misc]


def with_time(rays: Rays, time: Float[Array, "*b 1"]) -> Rays:
    """`rays` with an eighth field, for a time-varying method. Training's times run from 0 to 1."""
    return cast(Rays, _TimedRays._make((*rays[: len(Rays._fields)], time)))


def time_of(rays: Rays) -> Float[Array, "*b 1"]:
    """The time that `with_time` gave."""
    if (time := getattr(rays, "time", None)) is None:
        raise TypeError("A time-varying method needs rays with a time: use with_time(rays, time).")
    return time
