"""The loss: from pixels to rays, a render, and its error."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike

from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.cameras.pixels import pixel_rays
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.core import losses
from ddnerf_jax.core.exposure import expose
from ddnerf_jax.core.fusion import barrier
from ddnerf_jax.core.passes import Level
from ddnerf_jax.data.drawing.batches import Batch, Guides
from ddnerf_jax.settings import Settings
from ddnerf_jax.training import corrections
from ddnerf_jax.training.geometry import geometry_losses, under_prior

Stats = dict[str, Array]


class Examples(NamedTuple):
    """Pixels with their random numbers. Each counts in proportion to its `lossmult`."""

    pixels: Batch
    background: Array
    noise: tuple[Any, ...]
    guides: Guides | None = None


def seeks_motion(settings: Settings) -> bool:
    """Whether the step takes a batch from `draw_candidates`."""
    return "motion" in settings.method.traits and settings.config.motion_candidates > 1


def tracks_errors(settings: Settings) -> bool:
    """Whether batches come from an `ErrorMap`, to which the step reports back."""
    return bool(settings.config.error_fraction) and not seeks_motion(settings)


def time_of_pixels(cameras: Cameras, pixels: Batch, settings: Settings) -> Array | None:
    """The time of each pixel's image, if the method needs one."""
    return jnp.asarray(cameras.time)[pixels.index][..., None] if settings.method.timed else None


def loss_and_stats(
    params: Any,
    cameras: Cameras,
    examples: Examples,
    progress: ArrayLike,
    settings: Settings,
    space: Space,
) -> tuple[Array, tuple[Stats, Array]]:
    """The loss (the thesis's 4.7) and the logged statistics, as weighted sums over the pixels.

    With the statistics comes each pixel's own error.
    """
    config, (pixels, background, noise, guides) = settings.config, examples
    guides = guides or getattr(pixels, "guides", Guides())
    cameras = corrections.refined_cameras(params, cameras)
    rays = pixel_rays(cameras, space, pixels.index, pixels.x, pixels.y)
    if config.refine_poses:
        # The depth and plane losses are strong enough to turn a camera to suit themselves.
        held = under_prior(pixels, guides)[:, None]
        rays = jax.tree.map(lambda x: jnp.where(held, jax.lax.stop_gradient(x), x), rays)
    rays = jax.tree.map(barrier, rays._replace(lossmult=jnp.asarray(pixels.lossmult)))
    time = time_of_pixels(cameras, pixels, settings)
    prediction: Any = settings.method.apply(params, rays, progress, noise, time, pixels.index)
    target, acc = pixels.rgb + (1 - pixels.alpha) * background, prediction.levels[-1].acc
    *coarse, fine = (
        _as_photographed(level, params, examples)
        for level in prediction.levels
        if level.foreground is not None
    )

    def weigh(per_ray: Array) -> Array:
        return jnp.sum(rays.lossmult[:, 0] * per_ray)

    def error(color: Array) -> Array:
        channels, knee = 3 if config.channel_reduction == "sum" else 1, config.charbonnier_knee
        if knee:
            return channels * losses.charbonnier(color, target, knee)
        return channels * losses.squared_error(color, target)

    last = prediction.levels[-1]
    geometry = geometry_losses(rays, last, pixels, guides, progress, settings, space)
    per_ray = prediction.losses | geometry | ({"coarse": sum(map(error, coarse))} if coarse else {})
    terms = {name: weigh(term) for name, term in per_ray.items()}
    loss = weigh(error(fine)) + weighted_sum(terms, settings)
    contrast, squared = (losses.squared_error(target, x) for x in (background, fine))
    stats = {
        "loss": loss,
        "mse": weigh(squared),
        **{f"{name}_loss": term for name, term in terms.items() if _mult(name, settings)},
        # Their ratio is the opacity where the images show something.
        "contrast": weigh(contrast),
        "covered": weigh(contrast * acc),
    }
    return loss, (stats, jnp.sqrt(squared) * (rays.lossmult[:, 0] > 0))


def _as_photographed(level: Level, params: Any, examples: Examples) -> Array:
    """A pass's colour at each image's exposure."""
    if (log_gains := corrections.log_gains(params)) is None:
        return level.color(examples.background)
    exposed = expose(level.color(0.0), jnp.exp(log_gains)[examples.pixels.index])
    color = level._replace(foreground=exposed).color(examples.background)
    # A saturated pixel says only that the scene was at least that bright.
    return jnp.where(examples.pixels.rgb >= 1, jnp.minimum(color, 1), color)


def parameter_penalty(params: Any, settings: Settings) -> Array:
    """The part of the loss that no ray enters. Weight decay is mip-NeRF's: the mean square."""
    penalty = weighted_sum(settings.method.apply(params, method="penalties"), settings)  # type: ignore[arg-type]
    if settings.config.refine_poses:
        penalty += settings.config.pose_loss_mult * corrections.pose_penalty(params)
    if mult := settings.config.weight_decay_mult:
        weights = params["params"]
        penalty += mult * optax.tree.norm(weights, squared=True) / optax.tree.size(weights)
    return penalty


def weighted_sum(terms: dict[str, Array], settings: Settings) -> Array:
    """The terms, each times its key. One whose weight is 0 is never worked out."""
    weighted = [
        _mult(name, settings) * term for name, term in terms.items() if _mult(name, settings)
    ]
    return sum(weighted, start=jnp.zeros(()))


def _mult(name: str, settings: Settings) -> float:
    return getattr(settings.config, f"{name}_loss_mult")
