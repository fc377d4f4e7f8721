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
from ddnerf_jax.core.fusion import barrier
from ddnerf_jax.data.batches import Batch
from ddnerf_jax.settings import Settings

Stats = dict[str, Array]


class Examples(NamedTuple):
    """Pixels with their random numbers. Each counts in proportion to its `lossmult`."""

    pixels: Batch
    background: Array
    noise: tuple[Any, ...]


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
) -> tuple[Array, Stats]:
    """The loss (4.7) and each figure that is logged, as weighted sums over these pixels."""
    config, (pixels, background, noise) = settings.config, examples
    rays = pixel_rays(cameras, space, pixels.index, pixels.x, pixels.y)
    rays = jax.tree.map(barrier, rays._replace(lossmult=jnp.asarray(pixels.lossmult)))
    time = time_of_pixels(cameras, pixels, settings)
    prediction: Any = settings.method.apply(params, rays, progress, noise, time, pixels.index)
    target, acc = pixels.rgb + (1 - pixels.alpha) * background, prediction.levels[-1].acc

    def weigh(per_ray: Array) -> Array:
        return jnp.sum(rays.lossmult[:, 0] * per_ray)

    *coarse, fine = (
        weigh(losses.squared_error(level.color(background), target))
        for level in prediction.levels
        if level.foreground is not None
    )
    channels = 3 if config.channel_reduction == "sum" else 1
    terms = {name: weigh(per_ray) for name, per_ray in prediction.losses.items()}
    terms |= {"coarse": channels * sum(coarse[1:], coarse[0])} if coarse else {}
    # Real scenes are opaque along every ray; only a bounded scene's background is empty.
    if config.opacity_loss_mult and space.kind != "bounded":
        # It grows late: a field that is opaque before it has found the surfaces stays a fog.
        opaque = jnp.floor(pixels.alpha[:, 0])
        terms["opacity"] = jnp.square(progress) * weigh(opaque * (1 - acc) ** 2)
    loss = channels * fine + weighted_sum(terms, settings)
    contrast = losses.squared_error(target, background)
    return loss, {
        "loss": loss,
        "mse": fine,
        **{f"{name}_loss": term for name, term in terms.items() if _mult(name, settings)},
        # Their ratio is the opacity where the images show something.
        "contrast": weigh(contrast),
        "covered": weigh(contrast * acc),
    }


def parameter_penalty(params: Any, settings: Settings) -> Array:
    """The part of the loss that no ray enters. Weight decay is mip-NeRF's: the mean square."""
    penalty = weighted_sum(settings.method.apply(params, method="penalties"), settings)  # type: ignore[arg-type]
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
