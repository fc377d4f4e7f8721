"""The fields that are a large network: mip-NeRF's, NeRF's, and their time-varying forms."""

from typing import Literal, Self

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array

from ddnerf_jax.config import Config
from ddnerf_jax.core import contraction, encoding, frustum, sphere
from ddnerf_jax.core.passes import Context, Radiance, Samples
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.fields.base import Field, Make, activate, encode_view
from ddnerf_jax.fields.mlp import MLP
from ddnerf_jax.fields.timing import Deformation, TimeInput
from ddnerf_jax.keys import built
from ddnerf_jax.samplers.placement import Intervals, Placement


class MLPField(Field):
    """One `mlp` for every pass, or else a `coarse` and a `fine` one.

    It reads cones, as mip-NeRF does; points, as NeRF does; or points beyond the unit sphere, with
    t = 1 - 1/r, as NeRF++ does.
    """

    coarse: MLP | None = built(None)
    fine: MLP | None = built(None)
    mlp: MLP | None = built(None)
    reads: Literal["cones", "points", "inverted_sphere"] = built("cones")
    deformation: Deformation | None = built(None)
    time_input: TimeInput | None = built(None)

    @classmethod
    def build(cls, make: Make, config: Config) -> Self:
        shared = config.model == "mipnerf"
        return make(
            cls,
            coarse=None if shared else make(MLP, "coarse"),
            fine=None if shared else make(MLP, "fine"),
            mlp=make(MLP) if shared else None,
            reads="points" if config.model == "nerf" else "cones",
            deformation=make(Deformation) if config.field == "dnerf" else None,
            time_input=make(TimeInput) if config.field == "tnerf" else None,
        )

    def __call__(self, rays: Rays, samples: Samples, context: Context) -> Radiance:
        return self._read(self.mlp or self.fine, rays, samples, context)

    def propose(self, rays: Rays, samples: Samples, context: Context) -> Radiance:
        return self._read(self.mlp or self.coarse, rays, samples, context)

    @nn.nowrap
    def _read(self, mlp: MLP | None, rays: Rays, samples: Samples, context: Context) -> Radiance:
        assert mlp is not None
        model, view = self.model, encode_view(self.model, rays)
        if self.reads == "cones":
            features = self._encode_cones(rays, samples, context)
        else:
            features = self._encode_points(rays, samples, context)
            view = view if model.use_encoding or view is None else rays.viewdirs
        if self.time_input:
            features = self.time_input(features, context)
        with_mu_sigma = context.wants_mu_sigma and mlp is (self.mlp or self.coarse)
        raw = mlp(features, view, 2 * with_mu_sigma)
        mu_sigma = None
        if with_mu_sigma and raw.extra is not None:
            mu_sigma = raw.extra[..., 0], raw.extra[..., 1]
        return activate(model, raw, context)._replace(mu_sigma=mu_sigma)

    @nn.nowrap
    def _encode_cones(self, rays: Rays, samples: Samples, context: Context) -> Array:
        """The IPE of each interval's conical frustum."""
        model = self.model
        gaussians = frustum.cast_rays(
            samples.edges, rays.origins, rays.directions, rays.radii, model.ray_shape
        )
        if self.deformation:
            gaussians = self.deformation.to_canonical(gaussians, context)
        mean, var = contraction.contract_gaussians(gaussians) if model.contract else gaussians
        var = jnp.zeros_like(var) if model.disable_integration else var
        return encoding.integrated_pos_enc(mean, var, model.min_deg_point, model.max_deg_point)

    @nn.nowrap
    def _encode_points(self, rays: Rays, samples: Samples, context: Context) -> Array:
        model, t = self.model, samples.points
        if self.reads == "inverted_sphere":
            x = sphere.inverted_points(rays, 1 - t)
        else:
            x = rays.origins[..., None, :] + t[..., None] * rays.directions[..., None, :]
        if self.deformation:
            x += self.deformation(x, context)
        if not model.use_encoding:
            return x
        return encoding.pos_enc(x, model.min_deg_point, model.max_deg_point)

    @property
    def traits(self) -> frozenset[str]:
        reading = {"cones", "ipe"} if self.reads == "cones" else {"nerf"}
        timing = {"time"} if self.deformation or self.time_input else set()
        return super().traits | {"mlp"} | reading | timing

    @property
    def placement(self) -> Placement:
        return Intervals(self.model)

    @property
    def opaque(self) -> bool:
        return self.reads != "cones" and self.model.huge_last_delta

    @nn.nowrap
    def cached_rays(self, counts: tuple[int, ...]) -> int:
        """As many as keep a layer's activations in the cache."""
        width = max(mlp.net_width for mlp in self._networks())
        return max(min(2**27 // width**2, 4096) // max(counts), 1)

    @nn.nowrap
    def bytes_per_ray(self, counts: tuple[int, ...]) -> int:
        floats = max(mlp.net_width * (mlp.net_depth + 3) for mlp in self._networks()) + 256
        if self.deformation:
            floats += self.deformation.net_width * (self.deformation.net_depth + 1)
        return 8 * floats * sum(counts)

    @nn.nowrap
    def _networks(self) -> list[MLP]:
        return [mlp for mlp in (self.mlp, self.coarse, self.fine) if mlp is not None]
