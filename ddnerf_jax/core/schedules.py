"""Values that change during training. `progress` runs from 0 to 1 over the run."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


def time_progress(seconds: float, budget: float, idle: float = 0.0, since: float = 0.0) -> float:
    """The progress by a `budget` of seconds, or 0 if there is none.

    Start-up counts against the budget, but the schedules do not move in it: they go evenly from
    `since`, at `idle` seconds, to 1.
    """
    if seconds >= budget:
        return 1.0 if budget else 0.0
    return since + (1 - since) * max(seconds - idle, 0) / (budget - idle)


def linear(progress: ArrayLike, init: float, final: float, until: float = 1.0) -> Array:
    """A line from `init` to `final`, where it stays from the progress `until` on."""
    return init + (final - init) * jnp.clip(jnp.asarray(progress) / until, 0, 1)


def log_linear(progress: ArrayLike, init: float, final: float, until: float = 1.0) -> Array:
    """`linear` in the logarithm."""
    return init * (final / init) ** linear(progress, 0, 1, until)


def fade(progress: ArrayLike, until: float) -> Array:
    """A factor that falls from 1, a hundredfold in each `until` of progress."""
    return 0.01 ** (jnp.asarray(progress) / until)


def learning_rate(
    step: ArrayLike,
    progress: ArrayLike,
    lr_init: float,
    lr_final: float,
    delay_steps: int = 0,
    delay_mult: float = 1.0,
    cosine: bool = False,
) -> Array:
    """A log-linear fall, or half a cosine wave, after a warm-up of `delay_steps` steps."""
    progress = jnp.clip(progress, 0, 1)
    if cosine:
        rate = lr_final + (lr_init - lr_final) * jnp.cos(0.5 * jnp.pi * progress) ** 2
    else:
        rate = log_linear(progress, lr_init, lr_final)
    if delay_steps == 0:
        return rate
    warm_up = jnp.sin(0.5 * jnp.pi * jnp.minimum(jnp.asarray(step) / delay_steps, 1))
    return rate * (delay_mult + (1 - delay_mult) * warm_up)
