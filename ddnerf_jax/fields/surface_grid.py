"""`SurfaceGrid.*`: a second proposal, finer than the voxels, which knows where surfaces lie."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import grid, stepfun
from ddnerf_jax.keys import ARCHITECTURE, configurable, key
from ddnerf_jax.limits import Count, Positive, Side, Whole


@configurable
class SurfaceGrid(nn.Module):
    """Interpolated values with no network: raw density and, for DDNeRF, a surface.

    The surface is the zero set of a signed distance, with a thickness. So μ is where a ray crosses
    it, from whatever direction, and σ is the thickness over the slope at which it does.
    """

    samples: Whole = key(0, "Samples along a ray. 0 leaves this stage out", ARCHITECTURE)
    sizes: tuple[Side, ...] = key((48, 256), "Vertices along a side, for each level", ARCHITECTURE)
    hash_rows: Count = key(2**17, "The most rows in a level's hash table", ARCHITECTURE)
    gain: Positive = key(3.0, "Scales the values, so that they learn faster", ARCHITECTURE)
    padding_init: Positive = key(10.0, "Weight spread evenly over its intervals at the start")
    padding_final: Positive = key(0.2, "The same at the end")
    surfaces: bool = key(True, "Whether it has a signed distance", ARCHITECTURE, needs="ddnerf")

    @nn.compact
    def __call__(
        self, x: Float[Array, "3 *b n"], with_surface: bool
    ) -> tuple[Float[Array, "*b n"], Float[Array, "*b n 2"] | None]:
        """The raw density at the points `x` of the cube, and each interval's raw μ and σ."""
        channels, zeros = 4 if with_surface else 1, nn.initializers.zeros
        tables = [
            self.param(f"table_{level}", zeros, (min(size**3, self.hash_rows), channels))
            for level, size in enumerate(self.sizes)
        ]
        levels = [grid.GridLevel((0, 1, 2), (size,) * 3) for size in self.sizes]
        first, *others = grid.interpolate(tables, levels, x.reshape(3, -1))
        values = self.gain * sum(others, start=first).reshape(*x.shape[1:], channels)
        if not with_surface:
            return values[..., 0], None
        distance, log_thickness = values[..., 1], values[..., 2]
        before, after = stepfun.neighbours(distance)
        slope = jnp.hypot((before - after) / 2, 1.0)  # For each interval. It stays above 0.
        # The sigmoid's slope is a quarter, so μ is about 1/2 + distance / slope.
        mu_raw, sigma_raw = 4 * distance / slope, log_thickness - jnp.log(slope)
        return values[..., 0], jnp.stack([mu_raw, sigma_raw], axis=-1)
