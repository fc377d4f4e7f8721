"""D-NeRF (Pumarola et al. 2021): each sample is moved into one static, canonical field."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core.frustum import Gaussians
from ddnerf_jax.core.rays import Rays, time_of
from ddnerf_jax.fields.timing import Deformation
from ddnerf_jax.models.ddnerf import DDNerf
from ddnerf_jax.models.method import Method
from ddnerf_jax.models.mipnerf import MipNerf

_NETWORKS = {"deformation": ("", Deformation)}
_SHARP_AT = 0.7  # Of the run.


class _Deformed(Method):
    """All passes share one deformation. It moves a frustum.

    The canonical field starts blurred, so that a shift that is far off still finds its way.
    """

    deformation: Deformation

    timed = True

    def features(self, rays: Rays, gaussians: Gaussians, progress: ArrayLike) -> Array:
        mean, var = gaussians
        blur = self.deformation.blur * jnp.maximum(1 - progress / _SHARP_AT, 0) ** 2
        moved = Gaussians(mean + self.deformation(mean, time_of(rays)), var + blur**2)
        return super().features(rays, moved, progress)

    @nn.nowrap
    def bytes_per_ray(self) -> int:
        floats = self.deformation.net_width * (self.deformation.net_depth + 1)
        return super().bytes_per_ray() + 8 * floats * sum(self.samples())


class DeformedDDNerf(_Deformed, DDNerf):
    """With DDNeRF's sampler."""

    networks = DDNerf.networks | _NETWORKS


class DeformedMipNerf(_Deformed, MipNerf):
    """With mip-NeRF's sampler."""

    networks = MipNerf.networks | _NETWORKS
