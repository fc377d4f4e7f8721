"""The loss terms on a ray's geometry that depend on the kind of scene or on what its files say."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.cameras.normalise import NEAREST_DEPTH
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.core import losses, priors, sphere, stepfun
from ddnerf_jax.core.passes import Level
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.data.drawing.batches import Batch, Guides
from ddnerf_jax.settings import Settings

_NDC_FLOOR = 0.2  # Added to disparity under NDC, where it falls to 0, so that ratios stay tame.


def geometry_losses(
    rays: Rays,
    fine: Level,
    pixels: Batch,
    guides: Guides,
    progress: ArrayLike,
    settings: Settings,
    space: Space,
) -> dict[str, Array]:
    """Each ray's terms, by the names of their keys."""
    config, terms, rays = settings.config, {}, jax.lax.stop_gradient(rays)
    # Real scenes are opaque along every ray; only a bounded scene's background is empty.
    if space.kind != "bounded":
        # It grows late: a field that is opaque before it has found the surfaces stays a fog.
        opaque = jnp.floor(pixels.alpha[:, 0])
        terms["opacity"] = jnp.square(progress) * opaque * (1 - fine.acc) ** 2
    if "grid" in settings.method.traits:
        until = config.near_camera_extent * _subject(rays, space)
        if guides.nearest is not None:
            free = _t_at_distance(rays, config.free_space_extent * guides.nearest[:, None], space)
            until = jnp.where(guides.nearest[:, None] > 0, free, until)
        terms["near_camera"] = losses.near_camera(fine.t, fine.weights, until)

    disparity = jax.lax.stop_gradient(_disparity(stepfun.middles(fine.t), space))
    if guides.point is not None:
        target = _disparity(_t_of_points(rays, guides.point[:, :3], space), space)
        gap = priors.sparse_depth(disparity, fine.weights, target, config.depth_tolerance)
        terms["depth"] = gap * guides.point[:, 3]
    if guides.plain is not None:
        mean = jnp.sum(fine.weights * disparity, axis=-1) / (fine.acc + 1e-3)
        terms["plane"] = priors.curvature(mean, config.depth_tolerance) * guides.plain
    return terms


def under_prior(pixels: Batch, guides: Guides) -> Array:
    """Which rays have a term for sparse depth, or belong to a parallelogram."""
    marks = [jnp.zeros(len(pixels.index))]
    marks += [] if guides.point is None else [jnp.asarray(guides.point[:, 3])]
    marks += [] if guides.plain is None else [jnp.roll(guides.plain, i) for i in range(4)]
    return jnp.any(jnp.stack(marks) > 0, axis=0)


def _subject(rays: Rays, space: Space) -> ArrayLike:
    """The t of the scene's centre, or of a forward-facing scene's nearest content."""
    if space.kind != "forward_facing":
        return sphere.closest(rays)[0]
    return NEAREST_DEPTH if space.ndc is None else 1 - 1 / NEAREST_DEPTH


def _disparity(t: Array, space: Space) -> Array:
    return 1 / jnp.maximum(t, 1e-3) if space.ndc is None else 1 - t + _NDC_FLOOR


def _t_at_distance(rays: Rays, distance: Any, space: Space) -> Array:
    """Where each ray is this far from its camera. Under NDC, cameras stand near z = 0."""
    if space.ndc is not None:
        return 1 - 1 / jnp.maximum(-distance * rays.viewdirs[:, 2:], 1)
    return distance / jnp.linalg.norm(rays.directions, axis=-1, keepdims=True)


def _t_of_points(rays: Rays, points: Any, space: Space) -> Array:
    """Where each ray passes a point of the normalised frame."""
    if space.ndc is not None:
        return 1 + 1 / jnp.minimum(points[:, 2], -1)
    along = jnp.sum((points - rays.origins) * rays.directions, axis=-1)
    return along / jnp.sum(rays.directions**2, axis=-1)
