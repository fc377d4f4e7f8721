"""DDNeRF's sampler: the coarse pass also says where in each interval the surface lies."""

from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core import losses, mixture, schedules, spacing, stepfun, volume
from ddnerf_jax.core.fusion import barrier
from ddnerf_jax.core.mixture import Mixture
from ddnerf_jax.core.passes import Context, Level, Pass, Samples
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.errors import UserError
from ddnerf_jax.model_keys import Model
from ddnerf_jax.samplers.base import Sampler
from ddnerf_jax.samplers.placement import Intervals, Placement


class Estimate(NamedTuple):
    """The depth distribution of a coarse pass."""

    f_dd: Mixture
    smoothed: Mixture  # What the fine samples were drawn from.
    penalty: Array  # The regulariser of the raw μ and σ.


class DepthDistribution(Sampler):
    """Quantiles of a truncated Gaussian in each interval (Dadon, Fried and Hel-Or 2023).

    The field gives μ and σ. For a field that does not, a tiny network here reads them from the
    density in and beside each interval.
    """

    traits = frozenset({"ddnerf", "quantiles"})
    reads_mu_sigma = True

    def setup(self) -> None:
        self.hidden = nn.Dense(8)
        self.output = nn.Dense(2, kernel_init=nn.initializers.zeros)

    def __call__(
        self, rays: Rays, coarse: Pass, placement: Placement, n: int, context: Context
    ) -> tuple[Samples, Pass]:
        model, level, raw = self.model, coarse.level, coarse.radiance.mu_sigma
        mu_raw, sigma_raw = raw or jnp.unstack(self._from_density(coarse, placement), axis=-1)
        if level.foreground is None:
            # A proposal learns its weights from the interlevel loss. Most of its intervals are
            # empty, and would drown the few others in the regulariser.
            weights = jax.lax.stop_gradient(level.weights)
            penalty = jnp.sum(weights * (mu_raw**2 + sigma_raw**2), axis=-1)
        else:
            weights, penalty = level.weights, losses.raw_penalty(mu_raw, sigma_raw)
        f_dd = jax.tree.map(barrier, distribution(model, level.t, weights, mu_raw, sigma_raw))

        padding = placement.padding(weights.shape[-1]) + coarse.radiance.padding
        smoothed = smooth(model, f_dd, context.progress, padding)
        source = jax.lax.stop_gradient(smoothed) if placement.stops_gradient else smoothed
        t = mixture.sample_mixture(source, placement.quantiles(n, context.noise))
        if model.pin_end_edges and isinstance(placement, Intervals):
            t = spacing.pin_ends(t, rays.near, rays.far)

        level = level._replace(distance=depth(model, f_dd, rays))
        estimate = Estimate(f_dd, smoothed, penalty)
        return placement.samples(barrier(t)), coarse._replace(level=level, estimate=estimate)

    def _from_density(self, coarse: Pass, placement: Placement) -> Array:
        (edges, points), radiance = coarse.samples, coarse.radiance
        raw = (
            jnp.log(radiance.density + 1e-6)
            if radiance.raw_density is None
            else radiance.raw_density
        )
        if not isinstance(placement, Intervals):
            edges, points = placement.t_to_s(edges), placement.t_to_s(points)
        place = (points - edges[..., :-1]) / jnp.maximum(jnp.diff(edges), 1e-12)
        before, after = stepfun.neighbours(raw)
        # Each input is scaled to about ±1.
        inputs = jnp.stack([before, raw, after, 8 * place - 4], axis=-1) / 4
        return self.output(nn.relu(self.hidden(jax.lax.stop_gradient(inputs))))

    @nn.nowrap
    def losses(self, coarse: Pass, fine: Pass) -> dict[str, Array]:
        de = de_loss(self.model, coarse.estimate, fine.level)
        if coarse.level.foreground is None:
            de *= jax.lax.stop_gradient(fine.level.acc)
        return {"de": de}

    @nn.nowrap
    def check(self, passes: int) -> None:
        if passes != 2:
            raise UserError(
                f"Model.num_levels is {passes}, but DDNeRF has two passes. "
                "Set it to 2, or set Config.model = 'mipnerf'."
            )


def distribution(
    model: Model, t: Array, weights: Array, mu_raw: Array, sigma_raw: Array
) -> Mixture:
    """f_dd. With `Model.constant_sigma`, the network's σ goes unused."""
    f_dd = mixture.mixture_from_raw(t, weights, mu_raw, sigma_raw, model.min_sigma)
    if model.constant_sigma:
        return f_dd._replace(sigma=jnp.full_like(f_dd.sigma, model.constant_sigma))
    return f_dd


def smooth(model: Model, f_dd: Mixture, progress: ArrayLike, padding: ArrayLike) -> Mixture:
    """The distribution that the fine samples are drawn from: filtered, padded and widened."""
    early = jnp.asarray(progress) < model.max_blur_until
    early |= model.max_blur_until == 1
    weights = jnp.where(early, stepfun.max_blur(f_dd.weights), stepfun.blur(f_dd.weights))
    u = schedules.linear(
        progress, model.uncertainty_init, model.uncertainty_final, model.uncertainty_until
    )
    return f_dd._replace(weights=weights + padding, sigma=u * f_dd.sigma)


def depth(model: Model, f_dd: Mixture, rays: Rays) -> Array:
    """E[f_dd]."""
    at_mu = f_dd.t[..., :-1] + f_dd.mu * jnp.diff(f_dd.t)
    positions = at_mu if model.depth_from_mu else mixture.interval_means(f_dd)
    return volume.expected_distance(f_dd.weights, positions, rays.far)


def de_loss(model: Model, estimate: Estimate, fine: Level) -> Array:
    """The distribution-estimation loss (the thesis's 4.6)."""
    f_dd, _, penalty = estimate
    if not model.de_trains_weights:
        f_dd = f_dd._replace(weights=jax.lax.stop_gradient(f_dd.weights))
    divergence = losses.normalized_kl if model.de_normalized else losses.distribution_kl
    kl = divergence(f_dd, fine.t, fine.weights, model.de_epsilon, model.de_exact_gradient)
    n = f_dd.weights.shape[-1]
    strength = min(max(model.reg_scale / n, model.reg_min), model.reg_max)
    return kl + strength * penalty / (n if model.reg_per_interval else 1)
