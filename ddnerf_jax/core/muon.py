"""Muon (Jordan et al. 2024): momentum whose update has the same size in every direction.

A small network's gradient lies mostly along a few directions, and Adam, which scales each weight
alone, leaves the others to crawl.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

_QUINTIC, _ROUNDS = (3.4445, -4.775, 2.0315), 5


def orthogonalise(matrix: Float[Array, "m n"]) -> Float[Array, "m n"]:
    """`matrix` with all but its tiniest singular values brought near 1, by Newton-Schulz."""
    a, b, c = _QUINTIC

    def one_round(_: Array, x: Array) -> Array:
        square = x @ x.T
        return a * x + (b * square + c * square @ square) @ x

    return jax.lax.fori_loop(0, _ROUNDS, one_round, matrix / (jnp.linalg.norm(matrix) + 1e-15))


def muon_update(
    param: Array, mu: Array, grad: Array, rate: ArrayLike, momentum: float, decay: float
) -> tuple[Array, Array]:
    """A matrix and its momentum after one update, in which a weight moves by about `rate`."""
    mu = momentum * mu + (1 - momentum) * grad
    direction = max(param.shape) ** 0.5 * orthogonalise(momentum * mu + (1 - momentum) * grad)
    return param - rate * (direction + decay * param), mu
