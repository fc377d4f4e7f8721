"""The grid field, with samples drawn from a histogram of the voxel grid's weights."""

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core import contraction, losses, spacing, stepfun, volume
from ddnerf_jax.core.fusion import stored
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.errors import UserError
from ddnerf_jax.fields.grid import Grid
from ddnerf_jax.models.method import (
    Level,
    Method,
    Noise,
    Proposal,
    activate,
    composite,
    encode_view,
)
from ddnerf_jax.models.sampling import DDNERF_KEYS, MLP_KEYS, MOTION_KEYS


class GridNerf(Method):
    """A grid cannot tell how long an interval is, so it is read at points: the quantiles
    themselves, with posts halfway between them. `Proposal.t` holds those points.
    """

    grid: Grid

    networks = {"grid": ("", Grid)}
    ignores = (*DDNERF_KEYS, *MLP_KEYS, *MOTION_KEYS)

    def propose(self, rays: Rays, progress: ArrayLike, noise: tuple[Noise, ...]) -> Proposal:
        coarse, _ = self.rough_pass(rays, noise[0])
        weights = stepfun.max_blur(coarse.weights) + self.padding()
        points = stepfun.sample_histogram(coarse.t, weights, self.quantiles(noise[1]))
        return Proposal((coarse,), stored(jax.lax.stop_gradient(points)))

    def refine(self, rays: Rays, t: Array, progress: ArrayLike, noise: Noise) -> Level:
        return composite_points(*self.read(rays, self.in_cube(rays, t), noise), rays, t)

    def read(self, rays: Rays, x: Array, noise: Noise) -> tuple[Array, Array]:
        """The density and the colour at the points `x` of the cube."""
        return activate(self.model, self.grid(x, encode_view(self.model, rays)), noise)

    def rough_density(self, rays: Rays, x: Array) -> Array:
        """The proposal's raw density at the points `x` of the cube."""
        return self.grid.rough_density(x)

    def losses(self, rays: Rays, proposal: Proposal, fine: Level) -> dict[str, Array]:
        (coarse,) = proposal.levels
        # The bound alone would leave haze in empty space, where `Config.skip_empty` needs none.
        haze = jnp.maximum(coarse.acc - jax.lax.stop_gradient(fine.acc), 0) ** 2
        bound = losses.proposal_loss(coarse.t, coarse.weights, fine.t, fine.weights)
        near, far, s = (self.squeeze(t) for t in (rays.near, rays.far, fine.t))
        return {
            "proposal": bound + 0.1 * haze,
            "distortion": losses.distortion((s - near) / (far - near), fine.weights),
            "nearness": losses.nearness(rays, fine.t, fine.weights),
        }

    def penalties(self) -> dict[str, Array]:
        return {"roughness": self.grid.roughness()}

    def rough_pass(self, rays: Rays, noise: Noise, n: int = 0) -> tuple[Level, Array]:
        """The voxel grid's weights and raw densities. It has no colour."""
        model, n = self.model, n or self.grid.proposal_samples
        near, far = self.squeeze(rays.near), self.squeeze(rays.far)
        shift = 0.5 if noise.jitter is None else noise.jitter
        t = self.unsqueeze(spacing.linear_posts(near, far, n))
        points = self.unsqueeze(near + (far - near) * (jnp.arange(n) + shift) / n)
        raw = self.rough_density(rays, self.in_cube(rays, points))
        weights = volume.compute_weights(
            model.density_activation(raw + model.density_bias), t, rays.directions
        )
        distance = volume.expected_distance(weights, points, rays.far)
        return Level(None, distance, weights.sum(-1), t, weights), raw

    def in_cube(self, rays: Rays, t: Array) -> Array:
        """The grid's coordinates of the points at `t`."""
        origins, directions = (jnp.moveaxis(v, -1, 0)[..., None] for v in rays[:2])
        x, grid = stored(origins) + t * stored(directions), self.grid
        if self.model.log_spacing:
            return contraction.contract_to_cube(x, grid.unbounded_radius, grid.unbounded_margin)
        radius: ArrayLike = grid.radius
        if grid.reach:
            radius = jnp.maximum(radius, grid.reach * (rays.far - rays.near) / 2)
        return contraction.contract_to_cube(x, radius, grid.margin)

    def squeeze(self, t: Array) -> Array:
        """The distance in which the first pass is even."""
        return spacing.squeeze(t, self.model.log_spacing_gamma) if self.model.log_spacing else t

    def unsqueeze(self, s: Array) -> Array:
        """The inverse of `squeeze`."""
        return spacing.unsqueeze(s, self.model.log_spacing_gamma) if self.model.log_spacing else s

    def padding(self) -> float:
        """Each coarse interval's padding. It is shared out, as there are so many of them."""
        return self.model.resample_padding * self.model.num_samples / self.grid.proposal_samples

    def quantiles(self, noise: Noise) -> Array:
        """One quantile in each stratum: its middle, unless there is noise."""
        return stepfun.stratified(self.model.num_samples, noise.jitter)

    @nn.nowrap
    def draw_noise(self, key: Array) -> tuple[Noise, ...]:
        """One shift for all of a pass's samples, which keeps their spacing even."""
        shifts, scale = (
            jax.random.uniform(jax.random.fold_in(key, 0), (2,)),
            self.model.density_noise,
        )
        normal = jax.random.normal(jax.random.fold_in(key, 1), (self.model.num_samples,))
        return Noise(shifts[:1]), Noise(shifts[1:], scale * normal if scale else None)

    @nn.nowrap
    def samples(self) -> tuple[int, ...]:
        return self.grid.proposal_samples, self.model.num_samples

    @nn.nowrap
    def cached_rays(self) -> int:
        return 4096  # Each piece costs a gradient as large as the grid, so pieces are large.

    @nn.nowrap
    def bytes_per_ray(self) -> int:
        features = 8 * len(self.grid.sizes) * self.grid.channels + 4 * self.grid.net_width
        return 8 * self.model.num_samples * (features + self.grid.proposal_samples)

    @nn.nowrap
    def check(self) -> None:
        if self.model.num_samples < 2:
            raise UserError("Model.num_samples is 1, but the grid field needs 2 or more. Raise it.")


def composite_points(density: Array, rgb: Array, rays: Rays, t: Array) -> Level:
    """What a pass sees of the samples at the points `t`."""
    level = composite(density, rgb, rays, spacing.posts_around(t))
    return level._replace(distance=volume.expected_distance(level.weights, t, rays.far))
