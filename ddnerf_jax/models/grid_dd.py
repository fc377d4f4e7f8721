"""The grid field, with DDNeRF's sampler."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core import losses, mixture, stepfun
from ddnerf_jax.core.fusion import stored
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.models import ddnerf
from ddnerf_jax.models.grid import GridNerf
from ddnerf_jax.models.method import Level, Noise, Proposal
from ddnerf_jax.models.sampling import DDNERF_KEYS


class GridDDNerf(GridNerf):
    """A tiny network reads μ and σ from the voxel density in and beside each interval.

    The proposal loss trains the voxels, and the DE loss trains only that network.
    """

    ignores = (
        *(key for key in GridNerf.ignores if key not in DDNERF_KEYS),
        "Model.pin_end_posts",
        "Model.de_trains_weights",
    )

    def setup(self) -> None:
        self.hidden = nn.Dense(8)
        self.output = nn.Dense(2, kernel_init=nn.initializers.zeros)

    def propose(self, rays: Rays, progress: ArrayLike, noise: tuple[Noise, ...]) -> Proposal:
        model = self.model
        coarse, raw = self.rough_pass(rays, noise[0])
        raw = jax.lax.stop_gradient(raw)
        before, after = stepfun.neighbours(raw)
        shift = jnp.broadcast_to(0.5 if noise[0].jitter is None else noise[0].jitter, raw.shape)
        inputs = [before, raw, after, 8 * shift - 4]
        outputs = self.output(nn.relu(self.hidden(jnp.stack(inputs, axis=-1) / 4)))
        mu_raw, sigma_raw = outputs[..., 0], outputs[..., 1]
        weights = jax.lax.stop_gradient(coarse.weights)
        f_dd = ddnerf.distribution(model, coarse.t, weights, mu_raw, sigma_raw)
        f_dd = jax.tree.map(stored, f_dd)

        smoothed = ddnerf.smooth(model, f_dd, progress, self.padding())
        points = mixture.sample_mixture(smoothed, self.quantiles(noise[1]))
        coarse = coarse._replace(distance=ddnerf.depth(model, f_dd, rays))
        # Intervals that hold nothing have no say, or they would drown the few that do.
        penalty = losses.raw_penalty(*(jnp.sqrt(weights) * x for x in (mu_raw, sigma_raw)))
        return Proposal((coarse,), stored(jax.lax.stop_gradient(points)), f_dd, penalty)

    def losses(self, rays: Rays, proposal: Proposal, fine: Level) -> dict[str, Array]:
        de = jax.lax.stop_gradient(fine.acc) * ddnerf.de_loss(self.model, proposal, fine)
        return super().losses(rays, proposal, fine) | {"de": de}
