"""NeRF: two networks, read at points. Each point stands for the stretch up to the next."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core import encoding, spacing, stepfun, volume
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.errors import UserError
from ddnerf_jax.fields.mlp import MLP
from ddnerf_jax.models.method import Level, Method, Noise, Proposal, first_posts, shade
from ddnerf_jax.models.sampling import CONE_KEYS, DDNERF_KEYS, GRID_KEYS

_HUGE = 1e10


class Nerf(Method):
    """NeRF (Mildenhall et al. 2020). `Proposal.t` holds points, and a level's posts are its
    points and then far. With one pass there is only the fine network.
    """

    coarse: MLP
    fine: MLP

    networks = {"coarse": ("coarse", MLP), "fine": ("fine", MLP)}
    ignores = (*DDNERF_KEYS, *GRID_KEYS, *CONE_KEYS, "Model.contract", "Model.outer_deg_point")

    def propose(self, rays: Rays, progress: ArrayLike, noise: tuple[Noise, ...]) -> Proposal:
        model, n = self.model, self.model.num_samples
        strata = first_posts(model, rays, n, Noise())
        t = strata[..., :-1] + _places(noise[0], n) * jnp.diff(strata)
        if model.num_levels == 1:
            return Proposal((), t)
        coarse = self.look(self.coarse, rays, t, noise[0])
        more = self.samples()[1] - n
        drawn = stepfun.sample_histogram(
            spacing.pin_ends(spacing.posts_around(t), rays.near, rays.far),
            coarse.weights + model.resample_padding,
            stepfun.quantiles(more, _places(noise[1], more)),
        )
        t = jnp.sort(jnp.concatenate([t, drawn], axis=-1), axis=-1)
        return Proposal((coarse,), jax.lax.stop_gradient(t) if model.stop_level_grad else t)

    def refine(self, rays: Rays, t: Array, progress: ArrayLike, noise: Noise) -> Level:
        return self.look(self.fine, rays, t, noise)

    @nn.nowrap
    def look(self, mlp: MLP, rays: Rays, t: Array, noise: Noise) -> Level:
        """One network's pass over the sorted points `t`."""
        model, x, view = self.model, self.positions(rays, t), rays.viewdirs
        if model.use_encoding:
            x = encoding.pos_enc(x, model.min_deg_point, model.max_deg_point)
            view = encoding.pos_enc(view, 0, model.deg_view)
        raw = mlp(x, view if model.use_viewdirs else None)
        end = rays.far + _HUGE if model.huge_last_delta else rays.far
        level = shade(model, raw, rays, jnp.concatenate([t, end], axis=-1), noise)
        return level._replace(
            t=jnp.concatenate([t, rays.far], axis=-1),
            distance=volume.expected_distance(level.weights, t, rays.far),
        )

    @nn.nowrap
    def positions(self, rays: Rays, t: Array) -> Array:
        """What the networks are told of the points at `t`."""
        return rays.origins[..., None, :] + t[..., None] * rays.directions[..., None, :]

    @nn.nowrap
    def samples(self) -> tuple[int, ...]:
        model, n = self.model, self.model.num_samples
        return (n, n + max(round(model.fine_ratio * n), 1))[: model.num_levels]

    @nn.nowrap
    def check(self) -> None:
        if self.model.num_levels > 2:
            raise UserError(
                f"Model.num_levels is {self.model.num_levels}, but NeRF has one pass or two. "
                "Set it to 1 or 2, or set Config.model = 'mipnerf'."
            )


def _places(noise: Noise, count: int) -> Array:
    """Where each point lies in its stratum: in the middle, unless there is noise."""
    return jnp.full(count, 0.5) if noise.jitter is None else noise.jitter[..., :count]
