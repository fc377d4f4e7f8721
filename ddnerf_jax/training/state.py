"""What training carries from step to step, and the optimiser that moves it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from ddnerf_jax.config import Config
from ddnerf_jax.core.rays import Rays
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
    return fresh_state(method.init(jax.random.key(seed), rays))


def apply_gradients(state: State, grads: Any, loss: Array, rate: Array, config: Config) -> State:
    """One step of Adam. A step with a loss or gradient that is not finite changes nothing."""
    # The norm overflows just when Adam's second moment would.
    good = jnp.isfinite(loss) & jnp.isfinite(optax.tree.norm(grads))
    if config.grad_max_val:
        grads, _ = optax.clip(config.grad_max_val).update(grads, optax.EmptyState())
    if config.grad_max_norm:
        grads, _ = optax.clip_by_global_norm(config.grad_max_norm).update(grads, optax.EmptyState())
    adam = optax.scale_by_adam(config.adam_b1, config.adam_b2, config.adam_eps)
    moments = optax.ScaleByAdamState(state.updates, state.adam_mu, state.adam_nu)
    direction, moments = adam.update(grads, moments)
    params = jax.tree.map(lambda p, d: p - rate * d, state.params, direction)
    moved = State(params, moments.mu, moments.nu, moments.count, jnp.int32(0))
    return optax.tree.where(good, moved, state._replace(bad_streak=state.bad_streak + 1))
