"""What training carries from step to step, and the optimiser that moves it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.config import Config
from ddnerf_jax.core import adam, muon
from ddnerf_jax.models.method import Method
from ddnerf_jax.store.checkpoints import State

_MOST_OUTPUTS = 5  # Of a last layer, which Muon leaves to Adam: colour, μ and σ.


def fresh_state(params: Any) -> State:
    """The state of an optimiser that has taken no step."""
    zeros = jax.tree.map(jnp.zeros_like, params)
    return State(params, zeros, zeros, jnp.int32(0), jnp.int32(0))


def init_state(method: Method, seed: int, more: dict[str, Any] | None = None) -> State:
    """Random parameters, with `more` collections beside them."""
    return fresh_state({**method.random_params(seed), **(more or {})})


def rate_mult(path: tuple[Any, ...], config: Config) -> float:
    """The multiple of the learning rate for the parameter at `path` in the tree."""
    return {
        "kernel": config.network_lr_mult,
        "bias": config.network_lr_mult,
        "exposure": config.exposure_lr_mult,
        "pose": config.pose_lr_mult,
    }.get(_name(path), 1.0)


def _name(path: tuple[Any, ...]) -> str:
    return path[-1].key if path else ""


def apply_gradients(
    state: State,
    grads: Any,
    loss: Array,
    rate: Array,
    config: Config,
    scale: ArrayLike = 1.0,
    method: Method | None = None,
) -> State:
    """One update from `scale` times `grads`. A step that is not finite changes nothing."""
    # The norm overflows just when Adam's second moment would.
    good = jnp.isfinite(loss) & jnp.isfinite(_norm(grads))
    if config.grad_max_val:
        limit = config.grad_max_val / scale
        grads = jax.tree.map(lambda grad: jnp.clip(grad, -limit, limit), grads)
    if config.grad_max_norm:
        scale = jnp.minimum(scale, config.grad_max_norm / _norm(grads))
    updates = state.updates + good
    count, b1, b2, eps = jnp.maximum(updates, 1), config.adam_b1, config.adam_b2, config.adam_eps

    def update(path: tuple[Any, ...], *arrays: Array) -> tuple[Array, Array, Array]:
        param, mu, nu, grad = arrays
        if config.muon_lr_mult and _name(path) == "kernel" and min(param.shape) > _MOST_OUTPUTS:
            how = rate * config.muon_lr_mult, config.muon_momentum, config.muon_decay
            moved, momentum = muon.muon_update(param, mu, grad * scale, *how)
            return jnp.where(good, moved, param), jnp.where(good, momentum, mu), nu
        # The decay's gradient is added here, which saves a pass over each table.
        decay = 2 * config.hash_decay_mult / param.size * _name(path).startswith("hash_")
        step = adam.AdamStep(rate * rate_mult(path, config), count, b1, b2, eps, scale, decay, good)
        return adam.adam_update(param, mu, nu, grad, step)

    updated = jax.tree.map_with_path(update, state.params, state.adam_mu, state.adam_nu, grads)
    params, mu, nu = jax.tree.transpose(jax.tree.structure(grads), None, updated)
    return State(params, mu, nu, updates, jnp.where(good, 0, state.bad_streak + 1))


def _norm(tree: Any) -> Array:
    return jnp.sqrt(sum(map(adam.squared_norm, jax.tree.leaves(tree))))
