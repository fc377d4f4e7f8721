"""A static field and a moving one, which share out a scene with no masks (Wu et al. 2022)."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core import losses, volume
from ddnerf_jax.core.rays import Rays, time_of
from ddnerf_jax.fields.grid import Decoder
from ddnerf_jax.models.dynamic import DynamicNerf, heeding_motion
from ddnerf_jax.models.grid import GridNerf, composite_points
from ddnerf_jax.models.grid_dd import GridDDNerf
from ddnerf_jax.models.method import Level, Noise, activate, encode_view

Samples = tuple[Array, Array]  # Density and colour.


class DecoupledNerf(DynamicNerf):
    """Densities add, and colours mix by density. The moving field pays for what it shows."""

    layer: str | None = None

    ignores = heeding_motion(GridNerf.ignores)
    layers = ("background", "moving", "mask")

    def setup(self) -> None:
        super().setup()
        self.decoder = Decoder(self.grid.net_width)

    def refine_with_losses(
        self, rays: Rays, t: Array, progress: ArrayLike, noise: Noise
    ) -> tuple[Level, dict[str, Array]]:
        static, moving = self.parts(rays, self.in_cube(rays, t), noise)
        fine = composite_points(*_mix(static, moving), rays, t)
        doubt = losses.skewed_entropy(_share(static, moving))
        terms = {
            "mixing": jnp.sum(jax.lax.stop_gradient(fine.weights) * doubt, axis=-1),
            "moving": volume.compute_weights(moving[0], fine.t, rays.directions).sum(-1),
        }
        # They grow from nothing, or the moving field would be gone before it had learned anything.
        return fine, {name: term * progress for name, term in terms.items()}

    def parts(self, rays: Rays, x: Array, noise: Noise) -> tuple[Samples, Samples]:
        """The static and the moving field at the points `x` of the cube."""
        view = encode_view(self.model, rays)
        moving = self.decoder(self.motion(x, time_of(rays)), view, x.shape[1:])
        return activate(self.model, self.grid(x, view), noise), activate(self.model, moving, noise)

    def read(self, rays: Rays, x: Array, noise: Noise) -> Samples:
        static, moving = self.parts(rays, x, noise)
        density, rgb = _mix(static, moving)
        white = jnp.broadcast_to(_share(static, moving)[..., None], rgb.shape)
        layers = {"background": static, "moving": moving, "mask": (density, white)}
        return layers[self.layer] if self.layer else (density, rgb)

    def rough_density(self, rays: Rays, x: Array) -> Array:
        if self.layer == "background":
            return self.grid.rough_density(x)
        return super().rough_density(rays, x)


class DecoupledDDNerf(DecoupledNerf, GridDDNerf):
    """With DDNeRF's sampler."""

    ignores = heeding_motion(GridDDNerf.ignores)


def _share(static: Samples, moving: Samples) -> Array:
    """The moving field's share of the density."""
    return moving[0] / (static[0] + moving[0] + 1e-10)


def _mix(static: Samples, moving: Samples) -> Samples:
    share = _share(static, moving)[..., None]
    return static[0] + moving[0], (1 - share) * static[1] + share * moving[1]
