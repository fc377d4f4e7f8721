"""The grid field, with space-time planes beside its static features."""

from typing import Any, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ddnerf_jax.core.rays import Rays, time_of, with_time
from ddnerf_jax.fields.grid import Decoder
from ddnerf_jax.fields.motion import Motion
from ddnerf_jax.models.grid import GridNerf
from ddnerf_jax.models.grid_dd import GridDDNerf
from ddnerf_jax.models.method import Level, Noise, activate, encode_view
from ddnerf_jax.models.sampling import DECOUPLED_KEYS, MOTION_KEYS

Samples = tuple[Array, Array]  # Density and colour.

_GLANCE = 32  # Samples along a ray that is only asked whether it meets something that moves.


class _Leaping(NamedTuple):
    """A `Noise` with one more number."""

    jitter: Array | None
    density: Array | None
    leap: Array  # A standard normal, by which the ray's time is jittered.


def _leap(noise: Noise | _Leaping) -> Array | None:
    return noise.leap if isinstance(noise, _Leaping) else None


def heeding_motion(ignores: tuple[str, ...], but: tuple[str, ...] = ()) -> tuple[str, ...]:
    """A static grid method's `ignores`, for its time-varying form."""
    return tuple(key for key in ignores if key not in MOTION_KEYS or key in but)


def moving_share(static: Samples, moving: Samples) -> Array:
    """The moving field's share of the density."""
    return moving[0] / (static[0] + moving[0] + 1e-10)


def mix(static: Samples, moving: Samples) -> Samples:
    """Densities add, and colours mix by density."""
    share = moving_share(static, moving)[..., None]
    return static[0] + moving[0], (1 - share) * static[1] + share * moving[1]


class DynamicNerf(GridNerf):
    """The planes are a second field, or else more features for the grid's own network."""

    motion: Motion

    networks = GridNerf.networks | {"motion": ("", Motion)}
    ignores = heeding_motion(GridNerf.ignores, but=DECOUPLED_KEYS)
    timed = True
    sees_motion = True

    @property
    def two_fields(self) -> bool:
        """Whether the planes have a network of their own."""
        return self.motion.separate

    def setup(self) -> None:
        super().setup()
        if self.two_fields:
            self.decoder = Decoder(self.grid.net_width)

    def parts(self, rays: Rays, x: Array, noise: Noise) -> tuple[Samples, Samples]:
        """The static and the moving field at the points `x` of the cube."""
        view = encode_view(self.model, rays)
        moving = self.decoder(self.motion(x, time_of(rays), _leap(noise)), view, x.shape[1:])
        return activate(self.model, self.grid(x, view), noise), activate(self.model, moving, noise)

    def read(self, rays: Rays, x: Array, noise: Noise) -> Samples:
        if self.two_fields:
            return mix(*self.parts(rays, x, noise))
        moving = self.motion(x, time_of(rays), _leap(noise))
        return activate(self.model, self.grid(x, encode_view(self.model, rays), moving), noise)

    def rough_pass(self, rays: Rays, noise: Noise, n: int = 0) -> tuple[Level, Array]:
        """With the leap, a period's voxels also cover its neighbours, and times with no photo."""
        if (leap := _leap(noise)) is not None:
            rays = with_time(rays, self.motion.leapt(time_of(rays), leap))
        return super().rough_pass(rays, noise, n)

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
    def draw_noise(self, key: Array) -> tuple[Any, ...]:
        passes, leap = super().draw_noise(key), jax.random.normal(jax.random.fold_in(key, 2), (1,))
        return (
            tuple(_Leaping(*noise, leap) for noise in passes) if self.motion.flow_span else passes
        )

    @nn.nowrap
    def bytes_per_ray(self) -> int:
        features = 16 * len(self.motion.sizes) * self.motion.channels + 4 * self.grid.net_width
        return super().bytes_per_ray() + 8 * self.model.num_samples * features


class DynamicDDNerf(DynamicNerf, GridDDNerf):
    """With DDNeRF's sampler."""

    ignores = heeding_motion(GridDDNerf.ignores, but=DECOUPLED_KEYS)
