"""What training carries from step to step, and the optimiser that moves it."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.config import Config
from ddnerf_jax.core import adam, muon
from ddnerf_jax.fields.base import Group
from ddnerf_jax.models.method import Method
from ddnerf_jax.store.checkpoints import State
from ddnerf_jax.training import corrections


def fresh_state(params: Any) -> State:
    """The state of an optimiser that has taken no step."""
    zeros = jax.tree.map(jnp.zeros_like, params)
    return State(params, zeros, zeros, jnp.int32(0), jnp.int32(0))


def init_state(method: Method, seed: int, more: dict[str, Any] | None = None) -> State:
    """Random parameters, with `more` collections beside them."""
    return fresh_state({**method.random_params(seed), **(more or {})})


def group_of(path: tuple[Any, ...], param: Array, config: Config, method: Method | None) -> Group:
    """How to train the array at `path`. Without a `method`, all take Adam at the plain rate."""
    if method is None:
        return Group()
    collection, *names = (entry.key for entry in path)
    if collection == corrections.COLLECTION:
        return Group(corrections.rate_mult(names[0], config))
    return method.parts()[1].group(tuple(names), param.shape, config)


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
        group = group_of(path, param, config, method)
        if group.muon:
            how = rate * config.muon_lr_mult, config.muon_momentum, config.muon_decay
            moved, momentum = muon.muon_update(param, mu, grad * scale, *how)
            return jnp.where(good, moved, param), jnp.where(good, momentum, mu), nu
        # The decay's gradient is added here, which saves a pass over each table.
        decay = 2 * group.decay_mult / param.size
        step = adam.AdamStep(rate * group.rate_mult, count, b1, b2, eps, scale, decay, good)
        return adam.adam_update(param, mu, nu, grad, step)

    updated = jax.tree.map_with_path(update, state.params, state.adam_mu, state.adam_nu, grads)
    params, mu, nu = jax.tree.transpose(jax.tree.structure(grads), None, updated)
    return State(params, mu, nu, updates, jnp.where(good, 0, state.bad_streak + 1))


def _norm(tree: Any) -> Array:
    return jnp.sqrt(sum(map(adam.squared_norm, jax.tree.leaves(tree))))
