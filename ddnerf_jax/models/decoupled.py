"""A static field and a moving one, which share out a scene with no masks (Wu et al. 2022)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core import losses, volume
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.models.dynamic import DynamicNerf, Samples, heeding_motion, mix, moving_share
from ddnerf_jax.models.grid import GridNerf, composite_points
from ddnerf_jax.models.grid_dd import GridDDNerf
from ddnerf_jax.models.method import Level, Noise


class DecoupledNerf(DynamicNerf):
    """The moving field pays for what it shows, and each field can be rendered alone."""

    layer: str | None = None

    ignores = heeding_motion(GridNerf.ignores)
    layers = ("background", "moving", "mask")
    two_fields = True

    def refine_with_losses(
        self, rays: Rays, t: Array, progress: ArrayLike, noise: Noise
    ) -> tuple[Level, dict[str, Array]]:
        static, moving = self.parts(rays, self.in_cube(rays, t), noise)
        fine = composite_points(*mix(static, moving), rays, t)
        doubt = losses.skewed_entropy(moving_share(static, moving))
        terms = {
            "mixing": jnp.sum(jax.lax.stop_gradient(fine.weights) * doubt, axis=-1),
            "moving": volume.compute_weights(moving[0], fine.t, rays.directions).sum(-1),
        }
        # They grow from nothing, or the moving field would be gone before it had learned anything.
        return fine, {name: term * progress for name, term in terms.items()}

    def read(self, rays: Rays, x: Array, noise: Noise) -> Samples:
        static, moving = self.parts(rays, x, noise)
        density, rgb = mix(static, moving)
        white = jnp.broadcast_to(moving_share(static, moving)[..., None], rgb.shape)
        layers = {"background": static, "moving": moving, "mask": (density, white)}
        return layers[self.layer] if self.layer else (density, rgb)

    def rough_density(self, rays: Rays, x: Array) -> Array:
        if self.layer == "background":
            return self.grid.rough_density(x)
        return super().rough_density(rays, x)


class DecoupledDDNerf(DecoupledNerf, GridDDNerf):
    """With DDNeRF's sampler."""

    ignores = heeding_motion(GridDDNerf.ignores)
