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
"""`make(cls, scope="", **given)` builds a class from its Gin keys and the attributes `given`."""

_MOST_OUTPUTS = 5  # Of a last layer, which Muon leaves to Adam: colour, μ and σ.


class RawSamples(NamedTuple):
    """A network's outputs, before their activations."""

    density: Float[Array, "*b n"]
    rgb: Float[Array, "*b n 3"]
    extra: Float[Array, "*b n extra"] | None = None


class Group(NamedTuple):
    """How the optimiser treats an array of parameters."""

    rate_mult: float = 1.0  # The multiple of the learning rate.
    decay_mult: float = 0.0  # The weight of the array's mean square in the loss.
    muon: bool = False  # Whether Muon trains it, in place of Adam.


class Field(nn.Module):
    """Density and colour along rays. A subclass gives `__call__`, and the rest has defaults."""

    model: Model

    layers: ClassVar[tuple[str, ...]] = ()
    """The values of `Context.layer`: the parts that can be rendered alone."""

    shares_scope: ClassVar[bool] = True
    """Whether its parameters lie among the method's, as stored runs have those of ours."""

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
        """Each ray's loss terms, of shape `[*b]`.

        The key `<name>_loss_mult` weights `name`. It is the field's, the sampler's or `Config`'s.
        """
        return {}

    def penalties(self) -> dict[str, Array]:
        """Scalar loss terms on the parameters alone, which are weighted as `losses` are."""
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
    def opaque(self) -> bool:
        """Whether its last sample reaches to infinity, and so stops all light."""
        return False

    @nn.nowrap
    def group(self, path: tuple[str, ...], shape: tuple[int, ...], config: Config) -> Group:
        """How to train the array at `path` in the method's parameters, the sampler's included.

        By default, the arrays of Flax's layers are a network's, and the rest take the plain rate.
        """
        if path[-1] not in ("kernel", "bias"):
            return Group()
        hidden = len(shape) == 2 and min(shape) > _MOST_OUTPUTS
        return Group(config.network_lr_mult, muon=hidden and config.muon_lr_mult > 0)

    @nn.nowrap
    def counts(self) -> tuple[int, ...]:
        """The number of samples in each pass."""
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
