"""DDNeRF: the coarse network also says where in each interval the surface lies."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core import losses, mixture, schedules, spacing, stepfun, volume
from ddnerf_jax.core.mixture import Mixture
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.errors import UserError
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
from ddnerf_jax.models.sampling import GRID_KEYS, POINT_KEYS, Model


class DDNerf(Method):
    """DDNeRF (Dadon, Fried and Hel-Or 2023)."""

    coarse: MLP
    fine: MLP

    networks = {"coarse": ("coarse", MLP), "fine": ("fine", MLP)}
    ignores = (*GRID_KEYS, *POINT_KEYS)

    def propose(self, rays: Rays, progress: ArrayLike, noise: tuple[Noise, ...]) -> Proposal:
        model = self.model
        t = first_posts(model, rays, model.num_samples, noise[0])
        raw = self.read_mlp(self.coarse, rays, t, progress, extra_outputs=2)
        coarse = shade(model, raw, rays, t, noise[0])
        mu_raw, sigma_raw = raw.extra[..., 0], raw.extra[..., 1]
        f_dd = distribution(model, t, coarse.weights, mu_raw, sigma_raw)

        q = fine_quantiles(model, noise[1])
        t_fine = mixture.sample_mixture(smooth(model, f_dd, progress, model.resample_padding), q)
        if model.pin_end_posts:
            t_fine = spacing.pin_ends(t_fine, rays.near, rays.far)
        if model.stop_level_grad:
            t_fine = jax.lax.stop_gradient(t_fine)

        coarse = coarse._replace(distance=depth(model, f_dd, rays))
        return Proposal((coarse,), t_fine, f_dd, losses.raw_penalty(mu_raw, sigma_raw))

    def refine(self, rays: Rays, t: Array, progress: ArrayLike, noise: Noise) -> Level:
        return shade(self.model, self.read_mlp(self.fine, rays, t, progress), rays, t, noise)

    def losses(self, rays: Rays, proposal: Proposal, fine: Level) -> dict[str, Array]:
        return {"de": de_loss(self.model, proposal, fine)}

    @nn.nowrap
    def check(self) -> None:
        if self.model.num_levels != 2:
            raise UserError(
                f"Model.num_levels is {self.model.num_levels}, but DDNeRF has two passes. "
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


def smooth(model: Model, f_dd: Mixture, progress: ArrayLike, padding: float) -> Mixture:
    """The distribution that the fine posts are drawn from: filtered, padded and widened."""
    early = jnp.asarray(progress) < model.max_blur_until
    early |= model.max_blur_until == 1
    weights = jnp.where(early, stepfun.max_blur(f_dd.weights), stepfun.blur(f_dd.weights))
    u = schedules.uncertainty_factor(
        progress, model.uncertainty_init, model.uncertainty_final, model.uncertainty_until
    )
    return f_dd._replace(weights=weights + padding, sigma=u * f_dd.sigma)


def depth(model: Model, f_dd: Mixture, rays: Rays) -> Array:
    """E[f_dd]."""
    at_mu = f_dd.t[..., :-1] + f_dd.mu * jnp.diff(f_dd.t)
    positions = at_mu if model.depth_from_mu else mixture.interval_means(f_dd)
    return volume.expected_distance(f_dd.weights, positions, rays.far)


def de_loss(model: Model, proposal: Proposal, fine: Level) -> Array:
    """The distribution-estimation loss (4.6)."""
    f_dd, penalty = proposal.mixture, proposal.penalty
    assert f_dd is not None and penalty is not None
    if not model.de_trains_weights:
        f_dd = f_dd._replace(weights=jax.lax.stop_gradient(f_dd.weights))
    kl = losses.distribution_kl(
        f_dd, fine.t, fine.weights, model.de_epsilon, model.de_exact_gradient
    )
    n = f_dd.weights.shape[-1]
    strength = min(max(model.reg_scale / n, model.reg_min), model.reg_max)
    return kl + strength * penalty / (n if model.reg_per_interval else 1)
