"""The plain formulation that speed is measured against: the paper's layers, on the whole batch."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ddnerf_jax.fields.mlp import MLP
from ddnerf_jax.limits import binding_types
from ddnerf_jax.settings import Settings


class PlainMLP(MLP):
    """The same parameters, with the bottleneck and the view worked out at every sample."""

    def _add_view(self, name: str, x: Array, view: Array, width: int) -> Array:
        view = view.reshape(-1, view.shape[-1])
        bottleneck = self._dense("bottleneck", x, self.net_width)
        repeated = jnp.repeat(view, len(x) // len(view), axis=0)
        return self._dense(name, jnp.concatenate([bottleneck, repeated], axis=-1), width)


def plain(settings: Settings) -> Settings:
    """`settings` with plain networks, and each batch in one microbatch."""
    method = settings.method
    networks: dict[str, Any] = {
        name: PlainMLP(**{key: getattr(getattr(method, name), key) for key in binding_types(MLP)})
        for name in ("coarse", "fine", "mlp")
        if hasattr(method, name)
    }
    config = dataclasses.replace(settings.config, microbatch_size=settings.config.batch_size)
    return Settings(config, method.clone(**networks))
