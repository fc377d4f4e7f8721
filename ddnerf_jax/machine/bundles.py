"""Trees whose small arrays lie end to end.

Starting a program costs the host time for each of its arrays on each device, and most of a
step's arrays are small.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from ddnerf_jax.machine import devices

_SMALL = 8192  # The most numbers in an array that is worth copying twice in every step.

Shapes = tuple[tuple[tuple[int, ...], str] | None, ...]
"""Each small array's shape on one device, and its dtype. A large one has None."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    """A tree's large arrays as they are, and a vector of its small ones for each dtype."""

    large: list[jax.Array]
    vectors: dict[str, jax.Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    shapes: Shapes = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> "Bundle":
        """Inside `devices.parallel`."""
        return cls._made(tree, 0, join)

    @classmethod
    def of_replicated(cls, tree: Any) -> "Bundle":
        """From what `devices.replicate` gives, or from the shapes of that."""
        axes = int(devices.count() > 1)
        if any(isinstance(x, jax.ShapeDtypeStruct) for x in jax.tree.leaves(tree)):
            shapes = functools.partial(jax.eval_shape, jax.vmap(join) if axes else join)
            return cls._made(tree, axes, shapes)
        return cls._made(tree, axes, devices.parallel(join))

    @classmethod
    def _made(cls, tree: Any, axes: int, joined: Callable[..., Any]) -> "Bundle":
        leaves, structure = jax.tree.flatten(tree)
        shapes = tuple(
            (x.shape[axes:], x.dtype.name) if math.prod(x.shape[axes:]) <= _SMALL else None
            for x in leaves
        )
        small = [x for x, like in zip(leaves, shapes, strict=True) if like]
        large = [x for x, like in zip(leaves, shapes, strict=True) if not like]
        return cls(large, joined(small), structure, shapes)

    def tree(self) -> Any:
        """The inverse of `of`."""
        return self._with(_small_ones(self.shapes, self.vectors))

    def replicated(self) -> Any:
        """The inverse of `of_replicated`."""
        return self._with(_on_devices(self.shapes, devices.count())(self.vectors))

    def _with(self, small: list[jax.Array]) -> Any:
        sources = iter(small), iter(self.large)
        return self.structure.unflatten(next(sources[like is None]) for like in self.shapes)


def join(arrays: list[jax.Array]) -> dict[str, jax.Array]:
    """One vector for each dtype."""
    names = {x.dtype.name for x in arrays}
    return {n: jnp.concatenate([x.ravel() for x in arrays if x.dtype.name == n]) for n in names}


def split(vectors: dict[str, jax.Array], shapes: Any) -> Any:
    """The inverse of `join`, into a tree like `shapes`."""
    taken = dict.fromkeys(vectors, 0)

    def take(like: jax.ShapeDtypeStruct) -> jax.Array:
        name, first = like.dtype.name, taken[like.dtype.name]
        taken[name] += math.prod(like.shape)
        return vectors[name][first : taken[name]].reshape(like.shape)

    return jax.tree.map(take, shapes)


def _small_ones(shapes: Shapes, vectors: dict[str, jax.Array]) -> list[jax.Array]:
    return split(vectors, [jax.ShapeDtypeStruct(*like) for like in shapes if like])


@functools.lru_cache(maxsize=4)
def _on_devices(shapes: Shapes, _count: int) -> Callable[..., Any]:
    return devices.parallel(functools.partial(_small_ones, shapes))
