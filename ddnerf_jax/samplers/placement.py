"""The two ways in which quantiles of a distribution become samples.

A field that integrates over an interval, as IPE does, wants the quantiles as its edges. A grid
cannot tell how long an interval is, so it is read at the quantiles, with edges halfway between.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ddnerf_jax.core import spacing, stepfun
from ddnerf_jax.core.passes import Noise, Samples
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.model_keys import Model


@dataclasses.dataclass(frozen=True)
class Intervals:
    """mip-NeRF's placement: n + 1 edges, each jittered on its own."""

    model: Model

    trait = "intervals"

    def uniform(self, rays: Rays, n: int, noise: Noise) -> Samples:
        """The samples of a first pass."""
        model = self.model
        if model.log_spacing:
            t = spacing.unbounded_edges(rays.near, rays.far, n, model.log_spacing_gamma)
        elif model.lindisp:
            t = spacing.disparity_edges(rays.near, rays.far, n)
        else:
            t = spacing.linear_edges(rays.near, rays.far, n)
        if noise.jitter is not None:
            t = spacing.jitter_edges(t, noise.jitter)
            if model.pin_coarse_edges:
                t = spacing.pin_ends(t, rays.near, rays.far)
        return Samples(t, stepfun.middles(t))

    def quantiles(self, n: int, noise: Noise) -> Array:
        """The quantiles that make `n` samples."""
        spread = stepfun.stratified if self.model.centered_quantiles else stepfun.quantiles
        return spread(n + 1, noise.jitter)

    def padding(self, coarse_intervals: int) -> float:
        """What is added to each coarse weight."""
        return self.model.resample_padding

    @property
    def stops_gradient(self) -> bool:
        """Whether the samples' places are constants to the gradient."""
        return self.model.stop_level_grad

    def samples(self, t: Array) -> Samples:
        """The samples for the distances `t` of those quantiles."""
        return Samples(t, stepfun.middles(t))

    def draw_jitter(self, key: Array, counts: tuple[int, ...]) -> list[Array]:
        """One ray's `Noise.jitter` for each pass."""
        keys = [jax.random.fold_in(key, 2 * i) for i in range(len(counts))]
        return [jax.random.uniform(k, (n + 1,)) for k, n in zip(keys, counts, strict=True)]


@dataclasses.dataclass(frozen=True)
class Points:
    """A grid's placement: n points that are jittered together, which keeps their spacing even."""

    model: Model

    trait = "points"
    stops_gradient = True

    def uniform(self, rays: Rays, n: int, noise: Noise) -> Samples:
        """The samples of a first pass, even in s-space."""
        near, far = self.t_to_s(rays.near), self.t_to_s(rays.far)
        shift = 0.5 if noise.jitter is None else noise.jitter
        points = near + (far - near) * (jnp.arange(n) + shift) / n
        return Samples(self.s_to_t(spacing.linear_edges(near, far, n)), self.s_to_t(points))

    def quantiles(self, n: int, noise: Noise) -> Array:
        """The quantiles that make `n` samples."""
        return stepfun.stratified(n, noise.jitter)

    def padding(self, coarse_intervals: int) -> float:
        """What is added to each coarse weight. The total does not grow with their number."""
        return self.model.resample_padding * self.model.num_samples / coarse_intervals

    def samples(self, t: Array) -> Samples:
        """The samples for the distances `t` of those quantiles."""
        return Samples(spacing.edges_around(t), t)

    def draw_jitter(self, key: Array, counts: tuple[int, ...]) -> list[Array]:
        """One ray's `Noise.jitter` for each pass."""
        return list(jax.random.uniform(jax.random.fold_in(key, 0), (len(counts), 1)))

    def t_to_s(self, t: Array) -> Array:
        """The distance in which the first pass is even."""
        return spacing.t_to_s(t, self.model.log_spacing_gamma) if self.model.log_spacing else t

    def s_to_t(self, s: Array) -> Array:
        """The inverse of `t_to_s`."""
        return spacing.s_to_t(s, self.model.log_spacing_gamma) if self.model.log_spacing else s


Placement = Intervals | Points
