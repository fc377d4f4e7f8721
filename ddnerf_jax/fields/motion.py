"""`Motion.*`: learned features on lattices of space and time."""

import flax.linen as nn
import gin
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import lattice
from ddnerf_jax.core.fusion import stored
from ddnerf_jax.fields.grid import make_planes
from ddnerf_jax.limits import Count, Fraction, Positive, Side, Whole

_WAVES = 6  # In each path of a flow. The fastest has three periods in the clip.


class Flow(nn.Module):
    """A smooth motion: a few broad shapes in space, each with its own path through time."""

    rank: int
    gain: float

    @nn.compact
    def __call__(
        self, x: Float[Array, "3 *b n"], start: Float[Array, "*b 1"], end: Float[Array, "*b 1"]
    ) -> Float[Array, "3 *b n"]:
        """How far the shapes at `x` move between two times."""
        centred = 4 * (jnp.moveaxis(x, 0, -1) - 0.5)
        modes = jnp.tanh(nn.Dense(self.rank, name="modes")(centred))
        modes = jnp.concatenate([centred, modes], axis=-1)
        k = jnp.arange(1, _WAVES + 1)
        waves = (jnp.cos(jnp.pi * k * end) - jnp.cos(jnp.pi * k * start)) / k
        waves = jnp.concatenate([2 * (end - start), waves], axis=-1)
        zeros = nn.initializers.zeros
        paths = nn.Dense(3 * (self.rank + 3), False, kernel_init=zeros, name="paths")(waves)
        shift = jnp.matmul(modes, paths.reshape(*end.shape[:-1], -1, 3), precision="highest")
        return self.gain * jnp.moveaxis(shift, -1, 0)


@gin.configurable(module="ddnerf_jax")
class Motion(nn.Module):
    """What a `Grid` lacks for a moving scene: planes through time, and voxels for each period.

    Points lie in the unit cube, and times run from 0 to 1. docs/moving.md explains each binding.
    """

    sizes: tuple[Side, ...] = (32,)
    channels: Count = 16
    time_size: Side = 12
    separate: bool = False
    warp_rank: Whole = 8
    warp_gain: Positive = 0.03
    flow_span: Fraction = 0.0
    flow_rank: Count = 8
    flow_gain: Positive = 0.15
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
            self.warp = Flow(self.warp_rank, self.warp_gain)
            nn.share_scope(self, self.warp)  # Checkpoints hold its layers beside the planes.
        if self.flow_span:
            self.flow = Flow(self.flow_rank, self.flow_gain)

    def leapt(self, time: Float[Array, "*b 1"], leap: Float[Array, "*b 1"]) -> Float[Array, "*b 1"]:
        """The time `leap` spans later, within the clip."""
        return jnp.clip(time + self.flow_span * leap, 0, 1)

    def _carried(self, x: Array, time: Array, leap: Array) -> tuple[Array, Array]:
        """The points' place and time after `leap` spans, by the midpoint rule."""
        then = self.leapt(time, leap)
        halfway = x + jax.lax.stop_gradient(self.flow(x, time, (time + then) / 2))
        return jnp.clip(x + self.flow(halfway, time, then), 0, 1), then

    def _change_shape(self, size: int) -> tuple[int, ...]:
        return 3, self.time_size, size, self.channels  # The xt, yt and zt planes, less 1.

    def rough_change(
        self, x: Float[Array, "3 *b n"], time: Float[Array, "*b 1"]
    ) -> Float[Array, "*b n"]:
        """What this period adds to the voxels of the static grid."""
        return lattice.read_nearest(self.voxels, [time, *x])

    def __call__(
        self,
        x: Float[Array, "3 *b n"],
        time: Float[Array, "*b 1"],
        leap: Float[Array, "*b 1"] | None = None,
    ) -> list[Float[Array, "points c"]]:
        """Each level's product of six planes (Fridovich-Keil et al. 2023).

        In training, a ray reads them a random `leap` away in time, where the flow carries its
        points. So the flow learns how things move, and each moment learns from its neighbours'
        cameras.
        """
        if self.flow_span and (leap is not None or self.is_initializing()):
            x, time = self._carried(x, time, 0 * time if leap is None else leap)
        if self.warp_rank:
            x = jnp.clip(x + self.warp(x, jnp.full_like(time, 0.5), time), 0, 1)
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
