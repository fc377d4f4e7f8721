"""What lets one drawing code run in NumPy on a host, and in JAX on a device.

Each function takes its library, `xp`, from the images, and its random numbers from a `Random`.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

Array = Any
"""NumPy's or JAX's."""

Shape = int | tuple[int, ...] | None


class DeviceRandom:
    """The methods of NumPy's generator that drawing uses, for one `share` of a batch.

    The shares' arrays, laid end to end, are those that one device would draw alone. A single
    number is the same for all shares.
    """

    def __init__(self, key: jax.Array, share: Array = 0) -> None:
        self._key, self._share, self._calls = key, share, 0

    def random(self, size: Shape = None, dtype: Any = np.float32) -> jax.Array:
        return (self._words(size)[0] >> 8).astype(dtype) / 2**24

    def uniform(self, low: float, high: float, size: Shape = None) -> jax.Array:
        return low + (high - low) * self.random(size)

    def integers(self, low: Array, high: Array = None, size: Shape = None) -> jax.Array:
        low, high = (0, low) if high is None else (low, high)
        span = jnp.asarray(high - low, jnp.uint32)
        # Of a billion pixels, one word's remainder would draw some a quarter more often.
        return low + (jnp.sum(self._words(size) % span, axis=0) % span).astype(jnp.int32)

    def dirichlet(self, ones: np.ndarray, size: int) -> jax.Array:
        """Only for concentrations of 1: points spread evenly over a simplex."""
        lengths = 1e-9 - jnp.log1p(-self.random((size, len(ones))))
        return lengths / lengths.sum(-1, keepdims=True)

    def _words(self, size: Shape) -> jax.Array:
        """`[2, *size]` random words."""
        self._calls += 1
        key = jax.random.fold_in(self._key, self._calls)
        shape = () if size is None else (size,) if isinstance(size, int) else size
        count = math.prod(shape)
        numbers = jnp.arange(count) + (self._share * count if shape else 0)
        keys = jax.vmap(jax.random.fold_in, (None, 0))(key, numbers)
        return jax.random.key_data(keys).T[:2].reshape(2, *shape)


Random = np.random.Generator | DeviceRandom


def library_of(array: Array) -> Any:
    """`numpy` or `jax.numpy`."""
    return jnp if isinstance(array, jax.Array) else np


def search(ordered: Array, values: Array, side: Any = "left") -> Array:
    """`searchsorted`, in either library."""
    if library_of(ordered) is np:
        return np.searchsorted(ordered, values, side)
    # On a GPU, each round of a loop would be a launch of its own.
    method = "scan" if jax.default_backend() == "cpu" else "scan_unrolled"
    return jnp.searchsorted(ordered, values, side, method=method)
