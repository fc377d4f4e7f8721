"""A fusion barrier, which keeps XLA's CPU compiler from fusing too much."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ddnerf_jax.core.dispatch import replaceable


@replaceable
def barrier(x: Array) -> Array:
    """`x` itself, but worked out once and kept in memory.

    On a CPU, XLA copies the arithmetic that leads to an index into every gather that uses it,
    and vectorises nothing in a loop that holds a gather. It removes `optimization_barrier`
    before it does so. It cannot see through a branch, and no value takes this one.

    Without these barriers, a grid's step takes 1.7 times as long on a CPU that has no kernels.
    """

    def behind_branch(x: Array) -> Array:
        first = x.ravel()[0]
        return jax.lax.cond((first < 1) & (first > 1), jnp.negative, lambda x: x, x)

    return jax.lax.platform_dependent(x, cpu=behind_branch, default=lambda x: x)
