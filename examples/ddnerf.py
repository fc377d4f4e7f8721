"""DDNeRF (Dadon, Fried and Hel-Or 2023), written straight down. Read mipnerf.py first.

It takes the parameters of the preset `dd.DDNerf`, and gives the same colours and gradients.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

import ddnerf_jax as dd


def render(mlp: dd.MLP, rays: dd.Rays, t: Array, extra_outputs: int = 0) -> tuple:
    """One pass of mip-NeRF: the colour on white, the weights, and the network's extra outputs."""
    mean, var = dd.cast_rays(t, rays.origins, rays.directions, rays.radii)
    view = dd.pos_enc(rays.viewdirs, min_deg=0, max_deg=4)
    raw = mlp(dd.integrated_pos_enc(mean, var, min_deg=0, max_deg=16), view, extra_outputs)
    weights = dd.compute_weights(nn.softplus(raw.density - 1), t, rays.directions)
    return dd.composite(weights, 1.002 * nn.sigmoid(raw.rgb) - 0.001, 1.0), weights, raw.extra


class DDNerf(nn.Module):
    """The coarse network also says where in each interval the surface lies, and how surely."""

    coarse: dd.MLP
    fine: dd.MLP
    num_samples: int = 128

    def __call__(self, rays: dd.Rays, progress: float = 1.0, jitter: Array | None = None) -> tuple:
        """Both colours and the DE loss. To train, give uniform `jitter` of shape [2, *b, n + 1]."""
        n = self.num_samples
        t = dd.linear_edges(rays.near, rays.far, n)
        t = t if jitter is None else dd.jitter_edges(t, jitter[0])
        coarse, weights, extra = render(self.coarse, rays, t, extra_outputs=2)
        # The depth distribution: a truncated Gaussian in each interval, with that one's weight.
        mu_raw, sigma_raw = extra[..., 0], extra[..., 1]
        f_dd = dd.mixture_from_raw(t, weights, mu_raw, sigma_raw)

        # The fine edges are quantiles of a smoothed copy, which narrows as training goes on.
        blurred = jnp.where(progress < 0.1, dd.max_blur(weights), dd.blur(weights))
        uncertainty = 1.7 - 0.6 * jnp.minimum(progress / 0.75, 1)
        smoothed = f_dd._replace(weights=blurred + 0.01, sigma=uncertainty * f_dd.sigma)
        q = dd.quantiles(n + 1, None if jitter is None else jitter[1])
        t_fine = dd.sample_mixture(jax.lax.stop_gradient(smoothed), q)
        t_fine = jnp.concatenate([rays.near, t_fine[..., 1:-1], rays.far], axis=-1)
        fine, weights_fine, _ = render(self.fine, rays, t_fine)

        # The distribution-estimation loss teaches f_dd to predict the fine weights.
        regulariser = min(max(1 / n, 0.01), 0.12) * dd.raw_penalty(mu_raw, sigma_raw)
        return coarse, fine, dd.distribution_kl(f_dd, t_fine, weights_fine) + regulariser


def loss(outputs: tuple, target: Array) -> Array:
    """The mean squared error. The coarse pass and the DE loss each count a tenth."""
    coarse, fine, de = outputs
    return jnp.mean((fine - target) ** 2) + 0.1 * jnp.mean((coarse - target) ** 2) + 0.1 * de.mean()
