"""The loss terms on a ray's geometry that depend on the kind of scene or on what its files say."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.cameras.normalise import NEAREST_DEPTH
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.config import Config
from ddnerf_jax.core import losses, priors, sphere, stepfun
from ddnerf_jax.core.passes import Level
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.data.drawing.batches import Guides

_NDC_FLOOR = 0.2  # Added to disparity under NDC, where it falls to 0, so that ratios stay tame.


def near_camera(rays: Rays, fine: Level, nearest: Any, config: Config, space: Space) -> Array:
    """The weight well before the sparse points at the distance `nearest`, or before the subject."""
    until = config.near_camera_extent * _subject(rays, space)
    if nearest is not None:
        free = _t_at_distance(rays, config.free_space_extent * nearest[:, None], space)
        until = jnp.where(nearest[:, None] > 0, free, until)
    return losses.near_camera(fine.t, fine.weights, until)


def sparse_depth(rays: Rays, fine: Level, point: Any, config: Config, space: Space) -> Array:
    """How far each ray ends from its sparse point, if it has one."""
    target = _disparity(_t_of_points(rays, point[:, :3], space), space)
    gap = priors.sparse_depth(
        _disparities(fine, space), fine.weights, target, config.depth_tolerance
    )
    return gap * point[:, 3]


def plane(fine: Level, plain: Any, config: Config, space: Space) -> Array:
    """How bent the surface is across each parallelogram of `plain` pixels."""
    mean = jnp.sum(fine.weights * _disparities(fine, space), axis=-1) / (fine.acc + 1e-3)
    return priors.curvature(mean, config.depth_tolerance) * plain


def under_prior(guides: Guides, rays: int) -> Array:
    """Which rays have a term for sparse depth, or belong to a parallelogram."""
    marks = [jnp.zeros(rays)]
    marks += [] if guides.point is None else [jnp.asarray(guides.point[:, 3])]
    marks += [] if guides.plain is None else [jnp.roll(guides.plain, i) for i in range(4)]
    return jnp.any(jnp.stack(marks) > 0, axis=0)


def _disparities(level: Level, space: Space) -> Array:
    return jax.lax.stop_gradient(_disparity(stepfun.middles(level.t), space))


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
