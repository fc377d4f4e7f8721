"""mip-NeRF (Barron et al. 2021), written straight down from the pure functions.

It takes the parameters of the preset `dd.MipNerf`, and gives the same colours and gradients.
"""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array

import ddnerf_jax as dd


class MipNerf(nn.Module):
    """One network, read twice: evenly along each ray, and then where it found weight."""

    mlp: dd.MLP
    num_samples: int = 128

    def __call__(self, rays: dd.Rays, jitter: Array | None = None) -> list[Array]:
        """Each pass's colour, on white. To train, give uniform `jitter` of shape [2, *b, n + 1]."""
        n, colors = self.num_samples, []
        view = dd.pos_enc(rays.viewdirs, min_deg=0, max_deg=4)
        t = dd.linear_edges(rays.near, rays.far, n)
        t = t if jitter is None else dd.jitter_edges(t, jitter[0])
        for is_coarse in (True, False):
            # Each interval is a conical frustum, and a Gaussian stands in for it.
            mean, var = dd.cast_rays(t, rays.origins, rays.directions, rays.radii)
            raw = self.mlp(dd.integrated_pos_enc(mean, var, min_deg=0, max_deg=16), view)
            density, rgb = nn.softplus(raw.density - 1), 1.002 * nn.sigmoid(raw.rgb) - 0.001
            weights = dd.compute_weights(density, t, rays.directions)
            colors.append(dd.composite(weights, rgb, background=1.0))
            if is_coarse:
                # The fine edges are quantiles of the blurred weights.
                q = dd.quantiles(n + 1, None if jitter is None else jitter[1])
                t = jax.lax.stop_gradient(dd.sample_histogram(t, dd.max_blur(weights) + 0.01, q))
        return colors


def loss(colors: list[Array], target: Array) -> Array:
    """The squared error, summed over the channels. The coarse pass counts a tenth."""
    coarse, fine = (jnp.mean(jnp.sum((color - target) ** 2, axis=-1)) for color in colors)
    return fine + 0.1 * coarse
