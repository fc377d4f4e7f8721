"""`Motion.*`: learned features on lattices of space and time."""

import flax.linen as nn
import gin
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import lattice
from ddnerf_jax.core.fusion import stored
from ddnerf_jax.fields.grid import make_planes
from ddnerf_jax.limits import Count, Positive, Side, Whole

_WAVES = 6  # In each path of the warp. The fastest has three periods in the clip.


@gin.configurable(module="ddnerf_jax")
class Motion(nn.Module):
    """What a `Grid` lacks for a moving scene: planes through time, and voxels for each period.

    Points lie in the unit cube, and times run from 0 to 1. docs/moving.md explains each binding.
    """

    sizes: tuple[Side, ...] = (32,)
    channels: Count = 16
    time_size: Side = 12
    warp_rank: Whole = 8
    warp_gain: Positive = 0.03
    proposal_size: Side = 32
    proposal_times: Count = 12

    def setup(self) -> None:
        shape = (self.proposal_times, *(self.proposal_size,) * 3)
        self.voxels = self.param("voxels", nn.initializers.zeros, shape)
        levels = list(enumerate(self.sizes))
        self.planes = [make_planes(self, level, size, self.channels) for level, size in levels]
        self.changes = [
            self.param(f"change_{level}", nn.initializers.zeros, self._change_shape(size))
            for level, size in levels
        ]
        if self.warp_rank:
            self.modes = nn.Dense(self.warp_rank)
            self.paths = nn.Dense(
                3 * (self.warp_rank + 3), False, kernel_init=nn.initializers.zeros
            )

    def _warped(self, x: Float[Array, "3 *b n"], time: Float[Array, "*b 1"]) -> Array:
        """Where the points were half way through the clip: smooth modes, each with its path."""
        centred = 4 * (jnp.moveaxis(x, 0, -1) - 0.5)
        modes = jnp.concatenate([centred, jnp.tanh(self.modes(centred))], axis=-1)
        k = jnp.arange(1, _WAVES + 1)
        waves = (jnp.cos(jnp.pi * k * time) - jnp.cos(jnp.pi * k / 2)) / k
        waves = jnp.concatenate([2 * time - 1, waves], axis=-1)
        paths = self.paths(waves).reshape(*time.shape[:-1], -1, 3)
        shift = jnp.matmul(modes, paths, precision="highest")
        return x + self.warp_gain * jnp.moveaxis(shift, -1, 0)

    def _change_shape(self, size: int) -> tuple[int, ...]:
        return 3, self.time_size, size, self.channels  # The xt, yt and zt planes, less 1.

    def rough_change(
        self, x: Float[Array, "3 *b n"], time: Float[Array, "*b 1"]
    ) -> Float[Array, "*b n"]:
        """What this period adds to the voxels of the static grid."""
        return lattice.read_nearest(self.voxels, [time, *x])

    def __call__(
        self, x: Float[Array, "3 *b n"], time: Float[Array, "*b 1"]
    ) -> list[Float[Array, "points c"]]:
        """Each level's product of six planes (Fridovich-Keil et al. 2023)."""
        x = jnp.clip(self._warped(x, time), 0, 1) if self.warp_rank else x
        points, times = stored(x.reshape(3, -1)), jnp.broadcast_to(time, x.shape[1:]).ravel()
        levels = []
        for planes, changes in zip(self.planes, self.changes, strict=True):
            features = lattice.read_planes(list(planes), points)
            for change, along in zip(changes, points, strict=True):
                features *= 1 + lattice.read_plane(change, times, along)
            levels.append(features)
        return levels

    def penalties(self) -> dict[str, Array]:
        """How rough the planes are in space and in time, and how much changes at all."""
        planes = [plane for level in self.planes for plane in level]
        terms = {
            "roughness": [lattice.roughness(plane) for plane in planes]
            + [3 * lattice.roughness(change, (2,)) for change in self.changes],
            "jerk": [jnp.sum(jnp.diff(c, 2, axis=1) ** 2) / c.size for c in self.changes],
            "change": [jnp.mean(jnp.abs(values)) for values in (*self.changes, self.voxels)],
        }
        return {name: jnp.sum(jnp.stack(parts)) for name, parts in terms.items()}
