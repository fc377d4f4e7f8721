"""NeRF's sampler. Each point stands for the stretch up to the next, and the last reaches far."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

from ddnerf_jax.core import spacing, stepfun
from ddnerf_jax.core.passes import Context, Noise, Pass, Samples
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.errors import UserError
from ddnerf_jax.samplers.base import Sampler
from ddnerf_jax.samplers.placement import Placement


class Hierarchical(Sampler):
    """Stratified points, and then those again with more drawn from their weights."""

    traits = frozenset({"hierarchical"})

    def __call__(
        self, rays: Rays, coarse: Pass, placement: Placement, n: int, context: Context
    ) -> tuple[Samples, Pass]:
        t, weights = coarse.samples.points, coarse.level.weights
        more = n - t.shape[-1]
        drawn = stepfun.sample_histogram(
            spacing.pin_ends(spacing.edges_around(t), rays.near, rays.far),
            weights + placement.padding(weights.shape[-1]),
            stepfun.quantiles(more, _jitter(context.noise, more)),
        )
        t = jnp.sort(jnp.concatenate([t, drawn], axis=-1), axis=-1)
        return _samples(rays, jax.lax.stop_gradient(t) if placement.stops_gradient else t), coarse

    @nn.nowrap
    def first(self, rays: Rays, placement: Placement, n: int, context: Context) -> Samples:
        strata = placement.uniform(rays, n, Noise()).edges
        return _samples(rays, strata[..., :-1] + _jitter(context.noise, n) * jnp.diff(strata))

    @nn.nowrap
    def counts(self, wanted: tuple[int, ...]) -> tuple[int, ...]:
        if len(wanted) == 1:
            return wanted
        *coarse, fine = wanted
        return (*coarse, coarse[-1] + max(round(self.model.fine_ratio * fine), 1))

    @nn.nowrap
    def check(self, passes: int) -> None:
        if passes > 2:
            raise UserError(
                f"Model.num_levels is {passes}, but NeRF has one pass or two. "
                "Set it to 1 or 2, or set Config.model = 'mipnerf'."
            )


def _samples(rays: Rays, t: Array) -> Samples:
    return Samples(jnp.concatenate([t, rays.far], axis=-1), t)


def _jitter(noise: Noise, count: int) -> Array:
    """Where each point lies in its stratum: in the middle, unless there is noise."""
    return jnp.full(count, 0.5) if noise.jitter is None else noise.jitter[..., :count]
