"""Starting training steps at little cost to the host.

Moving an array to or from a device has a fixed cost, which a step would pay some twenty times
for each device. So its inputs travel as one vector for each dtype, and its statistics as one.
"""

import math
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ddnerf_jax.machine import devices


def drawn_ahead(batches: Iterator[Any]) -> Generator[Any, None, None]:
    """The same endless batches, each drawn by a thread while the caller uses the one before."""
    with ThreadPoolExecutor(1) as thread:
        drawn = thread.submit(next, batches)
        while True:
            batch = drawn.result()
            drawn = thread.submit(next, batches)
            yield batch


def steps_at_once(*boundaries: int) -> int:
    """How many steps one call should take, so that every multiple of each boundary ends a call.

    The cost of a call grows with the host's devices, so it takes up to a step for each.
    """
    period = math.gcd(*boundaries)
    return max(n for n in range(1, jax.local_device_count() + 1) if period % n == 0)


class PackedStep:
    """Runs `step(state, cameras, batch, clock) -> (state, stats)` on all devices.

    Every batch must have the shapes of the first.
    """

    def __init__(self, step: Callable[..., Any]) -> None:
        self._step = step
        self._parallel: Any = devices.parallel(self._on_device, donate_first=True)
        self._inputs: Any = None  # One device's batch and clock, as shapes.
        self._shapes: dict[str, tuple[int, ...]] = {}  # Of the statistics.

    def lower(self, state: Any, cameras: Any, batch: Any, clock: Any) -> jax.stages.Lowered:
        """The program, ready to compile."""
        return self._parallel.lower(state, cameras, self._pack(batch, clock))

    def __call__(self, state: Any, cameras: Any, batch: Any, clock: Any) -> tuple[Any, jax.Array]:
        """Starts a step on this host's batch. Returns the next state, and a vector for `read`."""
        return self._parallel(state, cameras, self._pack(batch, clock))

    def read(self, vector: jax.Array) -> dict[str, Any]:
        """Waits for a step's statistics, which are floats or vectors."""
        rest, stats = devices.fetch(vector), {}
        for name, shape in self._shapes.items():
            stats[name] = rest[: shape[0]] if shape else rest[0].item()
            rest = rest[math.prod(shape) :]
        return stats

    def _pack(self, batch: Any, clock: Any) -> list[np.ndarray]:
        local = jax.local_device_count()
        if self._inputs is None:
            shard = jax.tree.map(lambda x: x[: len(x) // local], batch)
            self._inputs = jax.eval_shape(lambda: (shard, jax.tree.map(np.asarray, clock)))
        rows = [x.reshape(local, -1) for x in jax.tree.leaves(batch)]
        rows += [np.tile(x, (local, 1)) for x in jax.tree.leaves(clock)]
        groups: dict[np.dtype, list[np.ndarray]] = {}
        for row, like in zip(rows, jax.tree.leaves(self._inputs), strict=True):
            groups.setdefault(like.dtype, []).append(row)
        vectors = [np.concatenate(group, 1, dtype=dtype).ravel() for dtype, group in groups.items()]
        return devices.shard(vectors)

    def _on_device(self, state: Any, cameras: Any, vectors: list[jax.Array]) -> tuple[Any, Any]:
        rest = {vector.dtype: vector for vector in vectors}

        def take(like: jax.ShapeDtypeStruct) -> jax.Array:
            first, rest[like.dtype] = jnp.split(rest[like.dtype], [math.prod(like.shape)])
            return first.reshape(like.shape)

        state, stats = self._step(state, cameras, *jax.tree.map(take, self._inputs))
        self._shapes = {name: jnp.shape(value) for name, value in stats.items()}
        return state, jnp.hstack([jnp.asarray(value, jnp.float32) for value in stats.values()])
