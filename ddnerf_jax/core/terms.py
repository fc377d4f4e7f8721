"""Loss terms that any field can have, from its passes alone. Each gives one value a ray."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core import losses, schedules, spacing
from ddnerf_jax.core.passes import Level, Pass
from ddnerf_jax.core.rays import Rays


def interlevel(passes: list[Pass]) -> Array:
    """The interlevel loss of each pass that has no colour to learn from."""
    *earlier, fine = (each.level for each in passes)
    proposals = [level for level in earlier if level.foreground is None]
    bounds = (losses.interlevel_loss(p.t, p.weights, fine.t, fine.weights) for p in proposals)
    return sum(bounds, start=jnp.zeros_like(fine.acc))


def distortion(rays: Rays, level: Level, knee: float | None) -> Array:
    """The distortion loss, from 0 at near to 1 at far. With a `knee`, it is measured in s-space."""
    t = jnp.minimum(level.t, rays.far)  # NeRF++ looks further.
    near, far, s = (
        x if knee is None else spacing.t_to_s(x, knee) for x in (rays.near, rays.far, t)
    )
    return losses.distortion((s - near) / (far - near), level.weights)


def density(fine: Pass, progress: ArrayLike, fog: float, until: float) -> Array:
    """The density loss, which fades early in the run."""
    return losses.excess_density(fine.radiance.density, fog) * schedules.fade(progress, until)
