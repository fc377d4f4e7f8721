"""T-NeRF: the networks are told the time."""

from jaxtyping import Array, ArrayLike

from ddnerf_jax.core.frustum import Gaussians
from ddnerf_jax.core.rays import Rays, time_of
from ddnerf_jax.fields.timing import TimeInput
from ddnerf_jax.models.ddnerf import DDNerf
from ddnerf_jax.models.method import Method
from ddnerf_jax.models.mipnerf import MipNerf

_NETWORKS = {"time_input": ("", TimeInput)}


class _Timed(Method):
    time_input: TimeInput

    timed = True

    def features(self, rays: Rays, gaussians: Gaussians, progress: ArrayLike) -> Array:
        return self.time_input(super().features(rays, gaussians, progress), time_of(rays))


class TimeDDNerf(_Timed, DDNerf):
    """With DDNeRF's sampler."""

    networks = DDNerf.networks | _NETWORKS


class TimeMipNerf(_Timed, MipNerf):
    """With mip-NeRF's sampler."""

    networks = MipNerf.networks | _NETWORKS
