"""The grid field: voxels propose where to look, and a hash grid or planes are read there."""

from typing import Self

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.config import Config
from ddnerf_jax.core import contraction, grid, losses
from ddnerf_jax.core.passes import Context, Pass, Radiance, Samples
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.fields.base import Field, Make, activate, encode_view
from ddnerf_jax.fields.grid import Grid
from ddnerf_jax.model_keys import Model
from ddnerf_jax.samplers.placement import Points


class GridField(Field):
    """Its proposal has no colour, and learns from the interlevel loss as in mip-NeRF 360."""

    grid: Grid

    @classmethod
    def build(cls, make: Make, config: Config) -> Self:
        return cls(make(Model), make(Grid))

    def __call__(self, rays: Rays, samples: Samples, context: Context) -> Radiance:
        raw = self.grid(self.in_cube(rays, samples.points), encode_view(self.model, rays))
        return activate(self.model, raw, context)

    def propose(self, rays: Rays, samples: Samples, context: Context) -> Radiance:
        raw = self.grid.proposal_gain * self.read_voxels(rays, samples.points, context)
        return Radiance(self.model.density_activation(raw + self.model.density_bias), None, raw)

    def read_voxels(self, rays: Rays, t: Array, context: Context) -> Array:
        """The proposal's voxel at each `t`."""
        voxels = self.grid.proposal()
        return grid.read_along_rays(voxels, rays.origins, rays.directions, t, *self.cube(rays))

    def losses(self, rays: Rays, passes: list[Pass], context: Context) -> dict[str, Array]:
        *proposals, fine = (each.level for each in passes)
        interlevel = jnp.zeros_like(fine.acc)
        for level in proposals:
            residual = jnp.maximum(level.acc - jax.lax.stop_gradient(fine.acc), 0) ** 2
            interlevel += self.grid.residual_density_mult * residual
            interlevel += losses.interlevel_loss(level.t, level.weights, fine.t, fine.weights)
        near, far, s = map(Points(self.model).t_to_s, (rays.near, rays.far, fine.t))
        extent = self.grid.near_camera_extent
        return {
            "interlevel": interlevel,
            "distortion": losses.distortion((s - near) / (far - near), fine.weights),
            "near_camera": losses.near_camera(rays, fine.t, fine.weights, extent),
        }

    def penalties(self) -> dict[str, Array]:
        return {"tv": self.grid.total_variation()}

    @nn.nowrap
    def cube(self, rays: Rays) -> tuple[ArrayLike, float]:
        """The radius and the margin of the contraction."""
        keys = self.grid
        if self.model.log_spacing:
            return keys.unbounded_radius, keys.unbounded_margin
        if keys.reach:
            return jnp.maximum(keys.radius, keys.reach * (rays.far - rays.near) / 2), keys.margin
        return keys.radius, keys.margin

    @nn.nowrap
    def in_cube(self, rays: Rays, t: Array) -> Array:
        """The grid's coordinates of the points at `t`."""
        return contraction.points_in_cube(rays.origins, rays.directions, t, *self.cube(rays))

    @property
    def traits(self) -> frozenset[str]:
        return frozenset({"grid"})

    @nn.nowrap
    def counts(self) -> tuple[int, ...]:
        return self.grid.proposal_samples, self.model.num_samples

    @nn.nowrap
    def cached_rays(self, counts: tuple[int, ...]) -> int:
        return 16384  # Each microbatch costs a gradient as large as the grid, so they are large.

    @nn.nowrap
    def bytes_per_ray(self, counts: tuple[int, ...]) -> int:
        features = 8 * len(self.grid.sizes) * self.grid.channels + 4 * self.grid.net_width
        return 8 * counts[-1] * (features + counts[0])
