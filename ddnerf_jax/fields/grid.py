"""`Grid.*`: learned features on lattices, read by a tiny network."""

from typing import Literal

import flax.linen as nn
import gin
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import lattice
from ddnerf_jax.fields.mlp import RawSamples
from ddnerf_jax.limits import Count, Positive, Side


@gin.configurable(module="ddnerf_jax")
class Grid(nn.Module):
    """A voxel grid of density that proposes samples, and a finer field of density and colour.

    Points lie in the unit cube. docs/fast.md explains each binding.
    """

    encoding: Literal["planes", "hash"] = "planes"
    sizes: tuple[Side, ...] = (64, 256)
    channels: Count = 8
    hash_rows: Count = 2**17
    net_width: Count = 32

    proposal_size: Side = 96
    proposal_samples: Count = 96
    proposal_gain: Positive = 3.0

    radius: Positive = 1.3
    margin: Positive = 0.15
    unbounded_radius: Positive = 0.5
    unbounded_margin: Positive = 1.0

    def setup(self) -> None:
        self.voxels = self.param("voxels", nn.initializers.zeros, (self.proposal_size,) * 3)
        self.tables = [self._tables(level, size) for level, size in enumerate(self.sizes)]
        self.trunk = nn.Dense(self.net_width)
        self.density = nn.Dense(1)
        self.head = nn.Dense(self.net_width)
        self.view = nn.Dense(self.net_width, use_bias=False)
        self.output = nn.Dense(3)

    def _tables(self, level: int, size: int) -> list[Array]:
        if self.encoding == "hash":
            shape = (min(size**3, self.hash_rows), self.channels)
            return [self.param(f"hash_{level}", nn.initializers.uniform(1e-2), shape)]

        def init(key: Array) -> Array:
            # Away from zero, where a product of planes has no gradient.
            return jax.random.uniform(key, (size, size, self.channels), minval=0.3, maxval=0.5)

        return [self.param(f"plane_{level}_{axes}", init) for axes in ("xy", "xz", "yz")]

    def rough_density(self, x: Float[Array, "3 *b n"]) -> Float[Array, "*b n"]:
        """The proposal's raw density."""
        return self.proposal_gain * lattice.read_nearest(self.voxels, x)

    def __call__(
        self, x: Float[Array, "3 *b n"], view: Float[Array, "*b view"] | None
    ) -> RawSamples:
        """Reads the field."""
        samples, points, levels = x.shape[1:], x.reshape(3, -1), []
        for size, tables in zip(self.sizes, self.tables, strict=True):
            if self.encoding == "hash":
                features = lattice.read_hashed(tables[0], points, size)
            else:
                features = lattice.read_planes(list(tables), points)
            levels.append(features)
        hidden = nn.relu(self.trunk(jnp.concatenate(levels, axis=-1)))
        shading = self.head(hidden).reshape(*samples, -1)
        if view is not None:
            shading += self.view(view)[..., None, :]
        rgb = self.output(nn.relu(shading).reshape(hidden.shape)).reshape(*samples, 3)
        return RawSamples(self.density(hidden).reshape(samples), rgb, rgb[..., :0])

    def roughness(self) -> Array:
        """How much the planes change from one cell to the next. A hash table has no neighbours."""
        planes = [table for tables in self.tables for table in tables if table.ndim == 3]
        return sum(map(lattice.roughness, planes), start=jnp.zeros(()))
