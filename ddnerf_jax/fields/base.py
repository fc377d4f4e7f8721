"""What every field is."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import flax.linen as nn
from jaxtyping import Array, Float

from ddnerf_jax.config import Config
from ddnerf_jax.core import encoding
from ddnerf_jax.core.passes import Context, Pass, Radiance, Samples
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.model_keys import Model
from ddnerf_jax.samplers.placement import Placement, Points

Make = Callable[..., Any]
"""`make(cls, scope="")` builds a configurable class from its Gin keys."""


class RawSamples(NamedTuple):
    """A network's outputs, before their activations."""

    density: Float[Array, "*b n"]
    rgb: Float[Array, "*b n 3"]
    extra: Float[Array, "*b n extra"] | None = None


class Field(nn.Module):
    """Density and colour along rays. A subclass gives `__call__`, and the rest has defaults."""

    model: Model

    layers: ClassVar[tuple[str, ...]] = ()
    """The values of `Context.layer`: the parts that can be rendered alone."""

    @classmethod
    def build(cls, make: Make, config: Config) -> Self:
        """The field that the Gin bindings describe."""
        return make(cls)

    def __call__(self, rays: Rays, samples: Samples, context: Context) -> Radiance:
        """The field in the last pass."""
        raise NotImplementedError

    def propose(self, rays: Rays, samples: Samples, context: Context) -> Radiance:
        """The field in an earlier pass, `context.stage`."""
        return self(rays, samples, context)

    def losses(self, rays: Rays, passes: list[Pass], context: Context) -> dict[str, Array]:
        """Each ray's loss terms. `name` is weighted by `Config.<name>_loss_mult`."""
        return {}

    def penalties(self) -> dict[str, Array]:
        """Loss terms on the parameters alone, named and weighted likewise."""
        return {}

    @property
    def traits(self) -> frozenset[str]:
        """What the keys that it reads name in their `needs`. With "time", rays need one."""
        return frozenset({"num_levels", "coarse_color"})

    @property
    def placement(self) -> Placement:
        """Whether it is read at points or over intervals."""
        return Points(self.model)

    @property
    def endless(self) -> bool:
        """Whether its last sample reaches to infinity."""
        return False

    @nn.nowrap
    def counts(self) -> tuple[int, ...]:
        """The number of samples in each pass: one stage of sampling for each."""
        return (self.model.num_samples,) * self.model.num_levels

    @nn.nowrap
    def draw_noise(self, key: Array) -> Any:
        """One ray's `Context.field_noise`."""
        return None

    @nn.nowrap
    def cached_rays(self, counts: tuple[int, ...]) -> int:
        """How many rays a CPU should take at once."""
        return max(4096 // max(counts), 1)

    @nn.nowrap
    def bytes_per_ray(self, counts: tuple[int, ...]) -> int:
        """A generous estimate of the memory that one ray takes in training."""
        return 8192 * sum(counts)


def encode_view(model: Model, rays: Rays) -> Array | None:
    """The encoded view direction, unless colour does not depend on it."""
    return encoding.pos_enc(rays.viewdirs, 0, model.deg_view) if model.use_viewdirs else None


def activate(model: Model, raw: RawSamples, context: Context) -> Radiance:
    """The density and the colour that a network's outputs stand for."""
    noise = context.noise.density
    raw_density = raw.density if noise is None else raw.density + noise
    density = model.density_activation(raw_density + model.density_bias)
    rgb = model.rgb_activation(raw.rgb) * (1 + 2 * model.rgb_padding) - model.rgb_padding
    return Radiance(density, rgb, raw.density)
