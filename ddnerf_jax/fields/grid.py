"""`Grid.*`: learned features on lattices, read by a tiny network."""

from collections.abc import Sequence
from typing import Literal

import flax.linen as nn
import gin
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import lattice
from ddnerf_jax.core.fusion import stored
from ddnerf_jax.fields.mlp import RawSamples
from ddnerf_jax.limits import Count, NonNegative, Positive, Side


class Decoder(nn.Module):
    """Two small layers, from a point's features to density and colour."""

    width: int

    @nn.compact
    def __call__(
        self,
        features: Sequence[Float[Array, "points c"]],
        view: Float[Array, "*b view"] | None,
        samples: tuple[int, ...],
    ) -> RawSamples:
        """`samples` is the shape `(*b, n)` that the points were flattened from."""
        hidden = nn.relu(nn.Dense(self.width, name="trunk")(jnp.concatenate(features, axis=-1)))
        shading = nn.Dense(self.width, name="head")(hidden).reshape(*samples, -1)
        if view is not None:
            shading += nn.Dense(self.width, use_bias=False, name="view")(view)[..., None, :]
        rgb = nn.Dense(3, name="output")(nn.relu(shading).reshape(hidden.shape))
        density, rgb = nn.Dense(1, name="density")(hidden), rgb.reshape(*samples, 3)
        return RawSamples(density.reshape(samples), rgb, rgb[..., :0])


def make_planes(owner: nn.Module, level: int, size: int, channels: int) -> list[Array]:
    """The xy, xz and yz planes of one level, as parameters of `owner`."""

    def init(key: Array) -> Array:
        # Away from zero, where a product of planes has no gradient.
        return jax.random.uniform(key, (size, size, channels), minval=0.3, maxval=0.5)

    return [owner.param(f"plane_{level}_{axes}", init) for axes in ("xy", "xz", "yz")]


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
    reach: NonNegative = 0.0
    margin: Positive = 0.15
    unbounded_radius: Positive = 0.5
    unbounded_margin: Positive = 1.0

    def setup(self) -> None:
        self.voxels = self.param("voxels", nn.initializers.zeros, (self.proposal_size,) * 3)
        self.tables = [self._tables(level, size) for level, size in enumerate(self.sizes)]
        self.decoder = Decoder(self.net_width)
        nn.share_scope(self, self.decoder)  # Checkpoints hold its layers beside the tables.

    def _tables(self, level: int, size: int) -> list[Array]:
        if self.encoding == "hash":
            shape = (min(size**3, self.hash_rows), self.channels)
            return [self.param(f"hash_{level}", nn.initializers.uniform(1e-2), shape)]
        return make_planes(self, level, size, self.channels)

    def rough_density(self, x: Float[Array, "3 *b n"]) -> Float[Array, "*b n"]:
        """The proposal's raw density."""
        return self.proposal_gain * lattice.read_nearest(self.voxels, x)

    def __call__(
        self,
        x: Float[Array, "3 *b n"],
        view: Float[Array, "*b view"] | None,
        more: Sequence[Float[Array, "points c"]] = (),
    ) -> RawSamples:
        """Reads the field. The network also sees the features in `more`."""
        points, levels = stored(x.reshape(3, -1)), []
        for size, tables in zip(self.sizes, self.tables, strict=True):
            if self.encoding == "planes":
                levels.append(lattice.read_planes(list(tables), points))
            else:
                levels.append(lattice.read_hashed(tables[0], points, size))
        return self.decoder([*levels, *more], view, x.shape[1:])

    def roughness(self) -> Array:
        """How much the planes change from one cell to the next. A hash table has no neighbours."""
        planes = [table for tables in self.tables for table in tables if table.ndim == 3]
        return sum(map(lattice.roughness, planes), start=jnp.zeros(()))
