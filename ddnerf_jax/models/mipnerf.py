"""mip-NeRF: one network, read again where the pass before found weight."""

import jax
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core import stepfun
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.fields.mlp import MLP
from ddnerf_jax.models.method import (
    Level,
    Method,
    Noise,
    Proposal,
    fine_quantiles,
    first_posts,
    shade,
)
from ddnerf_jax.models.sampling import DDNERF_KEYS, GRID_KEYS, POINT_KEYS


class MipNerf(Method):
    """mip-NeRF (Barron et al. 2021)."""

    mlp: MLP

    networks = {"mlp": ("", MLP)}
    ignores = (*DDNERF_KEYS, *GRID_KEYS, *POINT_KEYS)

    def propose(self, rays: Rays, progress: ArrayLike, noise: tuple[Noise, ...]) -> Proposal:
        model = self.model
        t = first_posts(model, rays, model.num_samples, noise[0])
        levels = []
        for this, following in zip(noise, noise[1:], strict=False):
            levels.append(self.refine(rays, t, progress, this))
            weights = stepfun.max_blur(levels[-1].weights) + model.resample_padding
            q = fine_quantiles(model, following)
            t = stepfun.sample_histogram(t, weights, q)
            t = jax.lax.stop_gradient(t) if model.stop_level_grad else t
        return Proposal(tuple(levels), t)

    def refine(self, rays: Rays, t: Array, progress: ArrayLike, noise: Noise) -> Level:
        return shade(self.model, self.read_mlp(self.mlp, rays, t, progress), rays, t, noise)
