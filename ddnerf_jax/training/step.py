"""One training step: from pixels to rays, a loss, gradients and new parameters."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, ArrayLike

from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.cameras.pixels import pixel_rays
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.core import losses, schedules
from ddnerf_jax.core.fusion import stored
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.data.batches import Batch
from ddnerf_jax.models.method import Noise
from ddnerf_jax.settings import Settings
from ddnerf_jax.training import devices
from ddnerf_jax.training.state import State, apply_gradients

Stats = dict[str, Array]

_STILL_ODDS = 0.05  # A still pixel's chance to be chosen, beside one that moves.


class Clock(NamedTuple):
    """Where the run stands, as one host sees it."""

    step: ArrayLike  # From 1.
    progress: ArrayLike
    seconds: ArrayLike = 0.0
    stop: ArrayLike = 0.0  # 1 once the host has been asked to stop.


class Examples(NamedTuple):
    """Rays with their answers. Each ray counts in proportion to its `lossmult`."""

    rays: Rays
    target: Array
    background: Array
    noise: tuple[Noise, ...]
    solid: Array | None = None  # Whether the ray must end on something, if that is to be learned.


def loss_and_stats(
    params: Any, examples: Examples, progress: ArrayLike, settings: Settings
) -> tuple[Array, Stats]:
    """The loss (4.7) and each figure that is logged, as weighted sums over these rays."""
    config, (rays, target, background, noise, solid) = settings.config, examples
    prediction: Any = settings.method.apply(params, rays, progress, noise)

    def weigh(per_ray: Array) -> Array:
        return jnp.sum(rays.lossmult[:, 0] * per_ray)

    *coarse, fine = (
        weigh(losses.squared_error(level.color(background), target))
        for level in prediction.levels
        if level.foreground is not None
    )
    terms = {name: weigh(per_ray) for name, per_ray in prediction.losses.items()}
    terms |= {"coarse": sum(coarse[1:], coarse[0])} if coarse else {}
    if solid is not None:
        # It grows late: a field that is opaque before it has found the surfaces stays a fog.
        clear = 1 - prediction.levels[-1].acc
        terms["opacity"] = jnp.square(progress) * weigh(solid * clear**2)
    loss = fine + sum(getattr(config, f"{name}_loss_mult") * term for name, term in terms.items())
    contrast = losses.squared_error(target, background)
    return loss, {
        "loss": loss,
        "mse": fine,
        **{f"{name}_loss": term for name, term in terms.items()},
        # Their ratio is the opacity where the photos show something.
        "contrast": weigh(contrast),
        "covered": weigh(contrast * prediction.levels[-1].acc),
    }


def parameter_penalty(params: Any, settings: Settings) -> Array:
    """The part of the loss that no ray enters. Weight decay is mip-NeRF's: the mean square."""
    config = settings.config
    terms: Any = settings.method.apply(params, method="penalties")
    weighted = [(getattr(config, f"{name}_loss_mult"), term) for name, term in terms.items()]
    mean_square = optax.tree.norm(params, squared=True) / optax.tree.size(params)
    weighted.append((config.weight_decay_mult, mean_square))
    return sum((mult * term for mult, term in weighted if mult), start=jnp.zeros(()))


def summed_gradients(
    params: Any, examples: Examples, progress: ArrayLike, settings: Settings
) -> tuple[Any, Stats]:
    """The gradient over one device's examples, summed over pieces of a size that suits it."""
    method, rays = settings.method, len(examples.target)
    pieces, size = devices.cut(
        rays, method.cached_rays(), method.bytes_per_ray(), settings.config.piece_size
    )

    def gradients(piece: Examples) -> tuple[Any, Stats]:
        return jax.grad(loss_and_stats, has_aux=True)(params, piece, progress, settings)

    if pieces == 1:
        return gradients(examples)
    # The last piece is filled with copies of the last ray, which get no weight.
    rows = jnp.arange(pieces * size).reshape(pieces, size)
    cut = jax.tree.map(lambda x: x[jnp.minimum(rows, rays - 1)], examples)
    lossmult = cut.rays.lossmult * (rows < rays)[..., None]
    cut = cut._replace(rays=cut.rays._replace(lossmult=lossmult))

    def add(sums: Any, piece: Examples) -> tuple[Any, None]:
        return optax.tree.add(sums, gradients(piece)), None

    _, stats = jax.eval_shape(
        lambda: loss_and_stats(params, jax.tree.map(lambda x: x[0], cut), progress, settings)
    )
    return jax.lax.scan(add, optax.tree.zeros_like((params, stats)), cut)[0]


def _ray_keys(seed: int, step: ArrayLike, size: int) -> Array:
    """Inside `devices.parallel`: a random key for each of this device's rows of the batch."""
    key = jax.random.fold_in(jax.random.key(seed), step)
    return jax.vmap(jax.random.fold_in, (None, 0))(key, devices.index() * size + jnp.arange(size))


def seeks_motion(settings: Settings) -> bool:
    """Whether the step takes a batch from `draw_candidates`."""
    return settings.method.sees_motion and settings.config.motion_candidates > 1


def choose_moving(
    params: Any, cameras: Cameras, pixels: Batch, step: ArrayLike, settings: Settings, space: Space
) -> Batch:
    """Inside `devices.parallel`: one pixel of each row, more likely the more it seems to move."""
    rays = pixel_rays(cameras, space, pixels.index, pixels.x, pixels.y, timed=True)
    motion: Any = settings.method.apply(params, jax.tree.map(stored, rays), method="motion_seen")
    odds = jnp.cumsum((motion + _STILL_ODDS) * (pixels.lossmult[..., 0] > 0), axis=-1)
    keys = _ray_keys(settings.config.seed, step, len(odds))
    draws = jax.vmap(lambda k: jax.random.uniform(jax.random.fold_in(k, 1001), (1,)))(keys)
    chosen = stored(jnp.sum(odds[:, :-1] <= draws * odds[:, -1:], axis=-1))
    return jax.tree.map(lambda x: stored(x[jnp.arange(len(x)), chosen]), pixels)


def make_examples(
    cameras: Cameras, batch: Batch, step: ArrayLike, settings: Settings, space: Space
) -> Examples:
    """Inside `devices.parallel`: rays, colours and noise for this device's pixels."""
    config, method, size = settings.config, settings.method, len(batch.index)
    rays = pixel_rays(cameras, space, batch.index, batch.x, batch.y, method.timed)
    rays = rays._replace(lossmult=jnp.asarray(batch.lossmult))
    keys = _ray_keys(config.seed, step, size)
    noise = jax.vmap(method.draw_noise)(keys) if config.randomized else method.no_noise()
    background = jnp.full((size, 3), config.background)
    if config.random_background:
        # Only where the photo is see-through: an opaque one may be of a real white backdrop.
        colours = jax.vmap(lambda k: jax.random.uniform(jax.random.fold_in(k, 1000), (3,)))(keys)
        background = jnp.where(batch.alpha < 1, colours, background)
    target = batch.rgb + (1 - batch.alpha) * background
    # Only a bounded scene has a backdrop that is nowhere.
    enclosed = config.opacity_loss_mult and space.kind != "bounded"
    solid = jnp.floor(batch.alpha[:, 0]) if enclosed else None
    return jax.tree.map(stored, Examples(rays, target, background, noise, solid))


def make_step(settings: Settings, space: Space) -> Callable[..., tuple[State, Stats]]:
    """The step, on all devices: `(state, cameras, batch, clock) -> (state, stats)`."""
    config = settings.config

    def step(state: State, cameras: Cameras, batch: Batch, clock: Clock) -> tuple[State, Stats]:
        if seeks_motion(settings):
            batch = choose_moving(state.params, cameras, batch, clock.step, settings, space)
        examples = make_examples(cameras, batch, clock.step, settings, space)
        sums = summed_gradients(state.params, examples, clock.progress, settings)
        # Hosts read the time and the stop request back from here, so that all decide alike.
        agreed = {"seconds": jnp.where(devices.index() == 0, clock.seconds, 0), "stop": clock.stop}
        sums, weight, agreed = devices.total((sums, jnp.sum(batch.lossmult), agreed))
        grads, stats = optax.tree.scale(1 / jnp.maximum(weight, 1e-10), sums)
        penalty, penalty_grads = jax.value_and_grad(parameter_penalty)(state.params, settings)
        grads, stats["loss"] = optax.tree.add(grads, penalty_grads), stats["loss"] + penalty
        rate = schedules.learning_rate(
            clock.step,
            clock.progress,
            config.lr_init,
            config.lr_final,
            config.lr_delay_steps,
            config.lr_delay_mult,
            cosine=config.lr_decay == "cosine",
        )
        state = apply_gradients(state, grads, stats["loss"], rate, config)
        skipped = {"bad_streak": state.bad_streak, "bad_steps": clock.step - state.updates}
        return state, stats | agreed | skipped | {"learning_rate": rate}

    return devices.parallel(step, donate_first=True)
