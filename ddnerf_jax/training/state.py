"""What training carries from step to step, and the optimiser that moves it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ddnerf_jax.config import Config
from ddnerf_jax.core.fusion import stored
from ddnerf_jax.core.rays import Rays, with_time
from ddnerf_jax.models.method import Method


class State(NamedTuple):
    """Batches and noise follow from the seed and the step, so there is no random state."""

    params: Any
    adam_mu: Any
    adam_nu: Any
    updates: Array  # Steps that were applied; the others were not finite.
    bad_streak: Array  # Steps skipped since the last one applied.


def fresh_state(params: Any) -> State:
    """The state of an optimiser that has taken no step."""
    zeros = jax.tree.map(jnp.zeros_like, params)
    return State(params, zeros, zeros, jnp.int32(0), jnp.int32(0))


def init_state(method: Method, seed: int) -> State:
    """Random parameters."""
    vector, scalar = jnp.ones((1, 3)), jnp.ones((1, 1))
    rays = Rays(vector, vector, vector, scalar, scalar, scalar, 2 * scalar)
    rays = with_time(rays, scalar) if method.timed else rays
    return fresh_state(method.init(jax.random.key(seed), rays))


def apply_gradients(state: State, grads: Any, loss: Array, rate: Array, config: Config) -> State:
    """One step of Adam. A step with a loss or gradient that is not finite changes nothing."""
    # The norm overflows just when Adam's second moment would.
    good = jnp.isfinite(loss) & jnp.isfinite(optax.tree.norm(grads))
    if config.grad_max_val:
        grads, _ = optax.clip(config.grad_max_val).update(grads, optax.EmptyState())
    if config.grad_max_norm:
        grads, _ = optax.clip_by_global_norm(config.grad_max_norm).update(grads, optax.EmptyState())
    # Adam, spelled out so that each moment is updated in place before the parameters read it.
    # `optax.scale_by_adam` inside `where` has XLA copy the whole state, which a grid feels.
    b1, b2, updates = config.adam_b1, config.adam_b2, state.updates + good
    mu = optax.tree.where(
        good, optax.tree.update_moment(grads, state.adam_mu, b1, 1), state.adam_mu
    )
    nu = optax.tree.where(
        good, optax.tree.update_moment(grads, state.adam_nu, b2, 2), state.adam_nu
    )
    mu, nu = jax.tree.map(stored, (mu, nu))
    count = jnp.maximum(updates, 1)
    size, spread = jnp.where(good, rate / (1 - b1**count), 0), 1 / (1 - b2**count)
    params = jax.tree.map(
        lambda p, m, v: p - size * m / (jnp.sqrt(spread * v) + config.adam_eps),
        state.params,
        mu,
        nu,
    )
    return State(params, mu, nu, updates, jnp.where(good, 0, state.bad_streak + 1))
