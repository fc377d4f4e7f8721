"""The grid field, with space-time planes beside its static features."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from ddnerf_jax.core.rays import Rays, time_of, with_time
from ddnerf_jax.fields.motion import Motion
from ddnerf_jax.models.grid import GridNerf
from ddnerf_jax.models.grid_dd import GridDDNerf
from ddnerf_jax.models.method import Noise, activate, encode_view
from ddnerf_jax.models.sampling import DECOUPLED_KEYS, MOTION_KEYS

_GLANCE = 32  # Samples along a ray that is only asked whether it meets something that moves.


def heeding_motion(ignores: tuple[str, ...], but: tuple[str, ...] = ()) -> tuple[str, ...]:
    """A static grid method's `ignores`, for its time-varying form."""
    return tuple(key for key in ignores if key not in MOTION_KEYS or key in but)


class DynamicNerf(GridNerf):
    """One network reads both kinds of feature."""

    motion: Motion

    networks = GridNerf.networks | {"motion": ("", Motion)}
    ignores = heeding_motion(GridNerf.ignores, but=DECOUPLED_KEYS)
    timed = True
    sees_motion = True

    def read(self, rays: Rays, x: Array, noise: Noise) -> tuple[Array, Array]:
        raw = self.grid(x, encode_view(self.model, rays), self.motion(x, time_of(rays)))
        return activate(self.model, raw, noise)

    def rough_density(self, rays: Rays, x: Array) -> Array:
        change = self.motion.rough_change(x, time_of(rays))
        return self.grid.rough_density(x) + self.grid.proposal_gain * change

    def penalties(self) -> dict[str, Array]:
        static, moving = super().penalties(), self.motion.penalties()
        return static | moving | {"roughness": static["roughness"] + moving["roughness"]}

    def motion_seen(self, rays: Rays) -> Array:
        """From 0 to 1: how much the voxels show in front of what they show half a clip away."""
        later = with_time(rays, (time_of(rays) + 0.5) % 1)
        now, then = (self.rough_pass(each, Noise(), _GLANCE)[0].weights for each in (rays, later))
        return jnp.max(jnp.cumsum(now - then, axis=-1), axis=-1, initial=0)

    @nn.nowrap
    def bytes_per_ray(self) -> int:
        features = 16 * len(self.motion.sizes) * self.motion.channels + 4 * self.grid.net_width
        return super().bytes_per_ray() + 8 * self.model.num_samples * features


class DynamicDDNerf(DynamicNerf, GridDDNerf):
    """With DDNeRF's sampler."""

    ignores = heeding_motion(GridDDNerf.ignores, but=DECOUPLED_KEYS)
