"""What every method is: a proposal of where to look, then one look there."""

from typing import ClassVar, NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ddnerf_jax.core import contraction, encoding, frustum, spacing, stepfun, volume
from ddnerf_jax.core.mixture import Mixture
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.fields.mlp import MLP, RawSamples
from ddnerf_jax.models.sampling import Model


class Noise(NamedTuple):
    """The random numbers of one pass. None means none: the pass is deterministic."""

    jitter: Float[Array, "*b n+1"] | None = None  # Uniform in [0, 1).
    density: Float[Array, "*b n"] | None = None  # Added to the raw density.


class Level(NamedTuple):
    """What one pass sees along each ray."""

    foreground: Float[Array, "*b 3"] | None  # The colour on black, if the pass has colour.
    distance: Float[Array, "*b"]  # In units of t.
    acc: Float[Array, "*b"]
    t: Float[Array, "*b n+1"]
    weights: Float[Array, "*b n"]

    def color(self, background: ArrayLike) -> Float[Array, "*b 3"]:
        """The colour in front of `background`."""
        assert self.foreground is not None
        return self.foreground + (1 - self.acc[..., None]) * jnp.asarray(background)


class Proposal(NamedTuple):
    """The passes before the last, and the posts that they choose for it."""

    levels: tuple[Level, ...]
    t: Float[Array, "*b m+1"]
    mixture: Mixture | None = None  # f_dd, where the method has one.
    penalty: Float[Array, "*b"] | None = None  # The regulariser of f_dd.


class Prediction(NamedTuple):
    """Every pass, coarsest first, and each ray's loss terms other than colour."""

    levels: tuple[Level, ...]
    losses: dict[str, Float[Array, "*b"]]  # `name` is weighted by `Config.<name>_loss_mult`.


class Method(nn.Module):
    """A way to render rays. Subclasses give `propose`, `refine` and perhaps `losses`."""

    model: Model

    networks: ClassVar[dict[str, tuple[str, type]]]
    """For each network attribute, the Gin scope and the class that it is built from."""

    ignores: ClassVar[tuple[str, ...]] = ()
    """Bindings that have no effect on this method."""

    timed: ClassVar[bool] = False
    """Whether the field changes with time, so that each camera needs one."""

    sees_motion: ClassVar[bool] = False
    """Whether it has `motion_seen`, by which more rays are drawn where things move."""

    layers: ClassVar[tuple[str, ...]] = ()
    """The parts that can be rendered alone, by `clone(layer=name)`."""

    def __call__(
        self, rays: Rays, progress: ArrayLike = 1.0, noise: tuple[Noise, ...] | None = None
    ) -> Prediction:
        """Renders `rays` as at `progress` (0 to 1) through training.

        To train, pass `noise=jax.vmap(method.draw_noise)(keys)`, with a key for each ray.
        """
        noise = noise or self.no_noise()
        proposal = self.propose(rays, progress, noise)
        fine, terms = self.refine_with_losses(rays, proposal.t, progress, noise[-1])
        return Prediction((*proposal.levels, fine), self.losses(rays, proposal, fine) | terms)

    def propose(self, rays: Rays, progress: ArrayLike, noise: tuple[Noise, ...]) -> Proposal:
        """Chooses the posts of the last pass."""
        raise NotImplementedError

    def refine(self, rays: Rays, t: Array, progress: ArrayLike, noise: Noise) -> Level:
        """The last pass."""
        raise NotImplementedError

    def refine_with_losses(
        self, rays: Rays, t: Array, progress: ArrayLike, noise: Noise
    ) -> tuple[Level, dict[str, Array]]:
        """`refine`, and the loss terms that need more of its samples than a `Level` holds."""
        return self.refine(rays, t, progress, noise), {}

    def losses(self, rays: Rays, proposal: Proposal, fine: Level) -> dict[str, Array]:
        """The loss terms other than colour."""
        return {}

    def penalties(self) -> dict[str, Array]:
        """Loss terms on the parameters alone, named and weighted as `losses` are."""
        return {}

    def features(self, rays: Rays, gaussians: frustum.Gaussians, progress: ArrayLike) -> Array:
        """An MLP's input for each interval. This is where time can enter."""
        return encode_frustums(self.model, gaussians)

    @nn.nowrap
    def read_mlp(
        self, mlp: MLP, rays: Rays, t: Array, progress: ArrayLike, extra_outputs: int = 0
    ) -> RawSamples:
        """Runs a network on each interval's frustum and the view."""
        shape = self.model.ray_shape
        gaussians = frustum.cast_rays(t, rays.origins, rays.directions, rays.radii, shape)
        features = self.features(rays, gaussians, progress)
        return mlp(features, encode_view(self.model, rays), extra_outputs)

    @nn.nowrap
    def check(self) -> None:
        """Refuses bindings that this method cannot follow."""

    @nn.nowrap
    def samples(self) -> tuple[int, ...]:
        """The number of intervals in each pass."""
        return (self.model.num_samples,) * self.model.num_levels

    @nn.nowrap
    def cached_rays(self) -> int:
        """How many rays a CPU can take at once with a layer's activations still in its cache."""
        width = max(mlp.net_width for mlp in self._mlps())
        return max(min(2**27 // width**2, 4096) // max(self.samples()), 1)

    @nn.nowrap
    def bytes_per_ray(self) -> int:
        """A generous estimate of the memory that one ray takes in training."""
        floats = max(mlp.net_width * (mlp.net_depth + 3) for mlp in self._mlps()) + 256
        return 8 * floats * sum(self.samples())

    @nn.nowrap
    def _mlps(self) -> list[MLP]:
        return [getattr(self, name) for name, (_, cls) in self.networks.items() if cls is MLP]

    @nn.nowrap
    def no_noise(self) -> tuple[Noise, ...]:
        """The `noise` of a deterministic render."""
        return (Noise(),) * len(self.samples())

    @nn.nowrap
    def draw_noise(self, key: Array) -> tuple[Noise, ...]:
        """One ray's random numbers. Drawn by ray, they do not depend on how a batch is split."""
        scale, levels = self.model.density_noise, []
        for i, n in enumerate(self.samples()):
            jitter = jax.random.uniform(jax.random.fold_in(key, 2 * i), (n + 1,))
            normal = jax.random.normal(jax.random.fold_in(key, 2 * i + 1), (n,))
            levels.append(Noise(jitter, scale * normal if scale else None))
        return tuple(levels)


def first_posts(model: Model, rays: Rays, n: int, noise: Noise) -> Float[Array, "*b n+1"]:
    """The posts of the first pass."""
    if model.log_spacing:
        t = spacing.unbounded_posts(rays.near, rays.far, n, model.log_spacing_gamma)
    elif model.lindisp:
        t = spacing.disparity_posts(rays.near, rays.far, n)
    else:
        t = spacing.linear_posts(rays.near, rays.far, n)
    return t if noise.jitter is None else spacing.jitter_posts(t, noise.jitter)


def fine_quantiles(model: Model, noise: Noise) -> Array:
    """The quantiles at which a later pass puts its posts."""
    count = model.num_samples + 1
    if model.centered_quantiles:
        return stepfun.stratified(count, noise.jitter)
    return stepfun.quantiles(count, noise.jitter)


def encode_frustums(model: Model, gaussians: frustum.Gaussians) -> Array:
    """What an MLP is told of each interval."""
    mean, var = contraction.contract_gaussians(gaussians) if model.contract else gaussians
    var = jnp.zeros_like(var) if model.disable_integration else var
    return encoding.integrated_pos_enc(mean, var, model.min_deg_point, model.max_deg_point)


def encode_view(model: Model, rays: Rays) -> Array | None:
    """What a field is told of the direction that it is seen from."""
    return encoding.pos_enc(rays.viewdirs, 0, model.deg_view) if model.use_viewdirs else None


def activate(model: Model, raw: RawSamples, noise: Noise) -> tuple[Array, Array]:
    """The density and the colour that a field's outputs stand for."""
    raw_density = raw.density if noise.density is None else raw.density + noise.density
    rgb = model.rgb_activation(raw.rgb) * (1 + 2 * model.rgb_padding) - model.rgb_padding
    return model.density_activation(raw_density + model.density_bias), rgb


def composite(density: Array, rgb: Array, rays: Rays, t: Array) -> Level:
    """What a pass sees of the samples between the posts `t`."""
    weights = volume.compute_weights(density, t, rays.directions)
    distance = volume.expected_distance(weights, stepfun.middles(t), rays.far)
    return Level(volume.composite(weights, rgb, 0.0), distance, weights.sum(-1), t, weights)


def shade(model: Model, raw: RawSamples, rays: Rays, t: Array, noise: Noise) -> Level:
    """Activates a field's outputs and composites them."""
    return composite(*activate(model, raw, noise), rays, t)
