"""Rays with an eighth field, `time`, as `pixel_rays(..., timed=True)` gives them."""

import collections
from typing import cast

from jaxtyping import Array, Float

from ddnerf_jax.core.rays import Rays

_TimedRays = collections.namedtuple("_TimedRays", (*Rays._fields, "time"))  # type: ignore[misc]


def with_time(rays: Rays, time: Float[Array, "*b 1"]) -> Rays:
    """`rays` with their time attached."""
    return cast(Rays, _TimedRays._make((*rays[: len(Rays._fields)], time)))


def attached_time(rays: Rays) -> Float[Array, "*b 1"] | None:
    """The time that `with_time` attached, if it did."""
    return getattr(rays, "time", None)
