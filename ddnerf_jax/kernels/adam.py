"""Twins of `core.adam`."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ddnerf_jax.core import adam
from ddnerf_jax.kernels.library import Library
from ddnerf_jax.kernels.twin import definition_of, differentiable, on_cpu, suitable


def squared_norm(library: Library, x: Array) -> Any:
    if not suitable(x):
        return NotImplemented

    def forward(x: Array) -> Any:
        return library("squared_norm", [x], [()])[0], None

    return differentiable(definition_of(adam.squared_norm), forward, lambda *_: {}, x)


def adam_update(
    library: Library, param: Array, mu: Array, nu: Array, grad: Array, step: adam.AdamStep
) -> Any:
    arrays = (param, mu, nu, grad)
    if not suitable(arrays) or len({x.shape for x in arrays}) > 1 or any(map(jnp.ndim, step)):
        return NotImplemented

    def kernel(*arrays: Array) -> Any:
        b1, b2, count = step.b1, step.b2, step.count
        scalars = (
            *(step.apply, step.scale, step.decay, b1, 1 - b1, b2, 1 - b2),
            *(step.rate / (1 - b1**count), 1 / (1 - b2**count), step.eps),
        )
        inputs = [*arrays, jnp.stack([jnp.asarray(x, jnp.float32) for x in scalars])]
        return tuple(library("adam_update", inputs, arrays[:3], in_place={0: 0, 1: 1, 2: 2}))

    return on_cpu(kernel, lambda *arrays: definition_of(adam.adam_update)(*arrays, step), *arrays)
