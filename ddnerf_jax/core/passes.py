"""The records that samplers and fields hand to each other in a pass along the rays."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from ddnerf_jax.core import volume
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.errors import UserError


class Noise(NamedTuple):
    """The random numbers of one pass. None means none: the pass is deterministic."""

    jitter: Float[Array, "*b #n+1"] | None = None  # Uniform in [0, 1).
    density: Float[Array, "*b n"] | None = None  # Added to the raw density.


class Context(NamedTuple):
    """What belongs to rays besides their geometry."""

    progress: ArrayLike = 1.0  # From 0 to 1 over the run.
    time: Float[Array, "*b 1"] | None = None  # From 0 to 1 over the training frames.
    camera: Int[Array, "*b"] | None = None  # The training image's index. None for a new view.
    noise: Noise = Noise()  # This pass's.
    field_noise: Any = None  # From `Field.draw_noise`, the same in every pass.
    stage: int = 0  # This pass's number, from 0.
    layer: str | None = None  # The part of the field to render alone.
    wants_mu_sigma: bool = False  # Whether the sampler reads `Radiance.mu_sigma`.


class Samples(NamedTuple):
    """Intervals along each ray, and the point that stands for each. Both are values of t."""

    edges: Float[Array, "*b n+1"]
    points: Float[Array, "*b n"]


class Radiance(NamedTuple):
    """What a field holds at each sample."""

    density: Float[Array, "*b n"]
    rgb: Float[Array, "*b n 3"] | None = None  # A proposal has none.
    raw_density: Float[Array, "*b n"] | None = None
    mu_sigma: tuple[Array, Array] | None = None  # DDNeRF's raw μ and σ, if the field has them.
    padding: ArrayLike = 0.0  # More to add to each weight, while a proposal is not to be trusted.
    extras: Any = None  # For the field's own losses.
    flatten: bool = False  # Whether the next samples follow the weights' square roots.


class Level(NamedTuple):
    """What one pass sees along each ray. The name is mip-NeRF's."""

    foreground: Float[Array, "*b 3"] | None  # The colour on black, if the pass has colour.
    distance: Float[Array, "*b"]  # In units of t.
    acc: Float[Array, "*b"]
    t: Float[Array, "*b n+1"]
    weights: Float[Array, "*b n"]

    def color(self, background: ArrayLike) -> Float[Array, "*b 3"]:
        """The colour in front of `background`."""
        if self.foreground is None:
            raise UserError(
                "This pass only proposes samples, and has no colour. Use the last one, levels[-1], "
                "or those whose foreground is not None."
            )
        return self.foreground + (1 - self.acc[..., None]) * jnp.asarray(background)


class Pass(NamedTuple):
    """One reading of the field: its samples, what it held there, and their rendering."""

    samples: Samples
    radiance: Radiance
    level: Level
    estimate: Any = None  # What the sampler made of the pass, for its loss.


def volumetric_rendering(
    rays: Rays, samples: Samples, radiance: Radiance, opaque: bool = False
) -> Level:
    """Composites the samples. If `opaque`, the last one reaches to infinity."""
    edges = samples.edges.at[..., -1].add(1e10) if opaque else samples.edges
    weights = volume.compute_weights(radiance.density, edges, rays.directions)
    color = None if radiance.rgb is None else volume.composite(weights, radiance.rgb, 0.0)
    distance = volume.expected_distance(weights, samples.points, rays.far)
    return Level(color, distance, weights.sum(-1), samples.edges, weights)
