"""mip-NeRF's sampler: quantiles of the blurred weights, taken as flat within each interval."""

import jax.numpy as jnp

from ddnerf_jax.core import stepfun
from ddnerf_jax.core.passes import Context, Pass, Samples
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.samplers.base import Sampler
from ddnerf_jax.samplers.placement import Placement


class Histogram(Sampler):
    """Hierarchical sampling as in mip-NeRF (Barron et al. 2021)."""

    traits = frozenset({"quantiles"})

    def __call__(
        self, rays: Rays, coarse: Pass, placement: Placement, n: int, context: Context
    ) -> tuple[Samples, Pass]:
        return resample(coarse, placement, n, context), coarse


def resample(coarse: Pass, placement: Placement, n: int, context: Context) -> Samples:
    """`n` samples where `coarse` found weight."""
    t, weights = coarse.level.t, coarse.level.weights
    if coarse.radiance.flatten:
        # A surface spreads its weight over about four intervals. Halving their square roots brings
        # the sum back to about 1, so that the padding keeps its proportion.
        weights = jnp.sqrt(weights) / 2
    weights += coarse.radiance.padding
    q, padding = placement.quantiles(n, context.noise), placement.padding(weights.shape[-1])
    if placement.stops_gradient:
        return placement.samples(stepfun.resample(t, weights, q, padding))
    return placement.samples(stepfun.sample_histogram(t, stepfun.max_blur(weights) + padding, q))
