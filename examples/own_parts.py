"""A field, a sampler and a loss term of your own. own_parts.gin chooses all three."""

from typing import Any

import flax.linen as nn
import jax
import jax.numpy as jnp

import ddnerf_jax as dd


@dd.register("fourier")
class Fourier(dd.Field):
    """Sines of learned projections of each point, and one hidden layer."""

    width: int = 64  # An attribute with a default is a Gin key: Fourier.width.
    scale: float = 4.0

    @nn.compact
    def __call__(self, rays: dd.Rays, samples: dd.Samples, context: dd.Context) -> dd.Radiance:
        t = samples.points[..., None]
        x = rays.origins[..., None, :] + t * rays.directions[..., None, :]
        features = jnp.sin(self.scale * nn.Dense(self.width)(x))
        raw = nn.Dense(4)(nn.relu(nn.Dense(self.width)(features)))
        return dd.activate(self.model, dd.RawSamples(raw[..., 0], raw[..., 1:]), context)


@dd.register("tempered")
class Tempered(dd.Sampler):
    """Quantiles of a power of the coarse weights."""

    power: float = dd.key(0.5, "Below 1, faint surfaces get more samples")

    def __call__(
        self, rays: dd.Rays, coarse: dd.Pass, placement: Any, n: int, context: dd.Context
    ) -> tuple[dd.Samples, dd.Pass]:
        edges, weights = jax.lax.stop_gradient((coarse.level.t, coarse.level.weights))
        weights = dd.max_blur(weights) ** self.power + placement.padding(weights.shape[-1])
        t = dd.sample_histogram(edges, weights, placement.quantiles(n, context.noise))
        return placement.samples(t), coarse


@dd.register("silhouette")
class Silhouette(dd.LossTerm):
    """Each ray should be as opaque as its pixel."""

    def __call__(self, inputs: dd.LossInputs) -> jax.Array:
        return (inputs.passes[-1].level.acc - inputs.pixels.alpha[:, 0]) ** 2
