"""Adam (Kingma and Ba 2015), one array at a time.

Optax's form, inside a `where` that skips bad steps, has XLA copy the whole state. A grid's state is
large enough for that to take much of a step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core.dispatch import replaceable
from ddnerf_jax.core.fusion import barrier


class AdamStep(NamedTuple):
    """The scalars of one update."""

    rate: ArrayLike
    count: ArrayLike  # type: ignore[assignment]  # Updates so far, with this one.
    b1: ArrayLike
    b2: ArrayLike
    eps: ArrayLike
    scale: ArrayLike = 1.0  # The gradient is `scale * grad + decay * param`.
    decay: ArrayLike = 0.0
    apply: ArrayLike = True  # If false, nothing changes.


@replaceable
def squared_norm(x: Array) -> Array:
    """The sum of the squares of `x`."""
    return jnp.sum(x**2)


@replaceable
def adam_update(
    param: Array, mu: Array, nu: Array, grad: Array, step: AdamStep
) -> tuple[Array, Array, Array]:
    """The parameter and its two moments after one update."""
    b1, b2, grad = step.b1, step.b2, grad * step.scale + param * step.decay
    mu = barrier(jnp.where(step.apply, b1 * mu + (1 - b1) * grad, mu))
    nu = barrier(jnp.where(step.apply, b2 * nu + (1 - b2) * grad**2, nu))
    size = jnp.where(step.apply, step.rate / (1 - b1**step.count), 0)
    return param - size * mu / (jnp.sqrt(nu * (1 / (1 - b2**step.count))) + step.eps), mu, nu
