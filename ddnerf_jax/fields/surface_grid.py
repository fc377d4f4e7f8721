"""`SurfaceGrid.*`: a second proposal, finer than the voxels, which knows where surfaces lie."""

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ddnerf_jax.core import grid, schedules, stepfun
from ddnerf_jax.core.fusion import barrier
from ddnerf_jax.keys import ARCHITECTURE, configurable, key
from ddnerf_jax.limits import Count, Positive, Side, Whole


@configurable
class SurfaceGrid(nn.Module):
    """Interpolated values with no network: raw density and, for DDNeRF, a surface.

    The surface is the zero set of a signed distance. So μ is where a ray crosses it, from
    whatever direction, and σ is the smaller the more steeply it does.
    """

    samples: Whole = key(
        0,
        "Samples along a ray in the second pass, which reads the surface grid. 0 leaves that pass "
        "out",
        ARCHITECTURE,
    )
    sizes: tuple[Side, ...] = key(
        (48, 256), "Vertices along a side of the surface grid, for each of its levels", ARCHITECTURE
    )
    hash_rows: Count = key(2**17, "The most rows in a level's hash table", ARCHITECTURE)
    gain: Positive = key(
        3.0, "Scales the surface grid's values, so that they learn faster", ARCHITECTURE
    )
    flatten_voxels: bool = key(
        False,
        "The second pass's samples follow the square roots of the voxels' weights, so that some "
        "pass the first surface",
    )
    padding_init: Positive = key(
        10.0, "Weight spread evenly over the second pass's intervals at the start of the run"
    )
    padding_final: Positive = key(
        0.25, "Weight spread evenly over the second pass's intervals at the end of the run"
    )
    padding_until: Positive = key(
        0.5, "The progress at which the padding reaches `SurfaceGrid.padding_final`"
    )

    @nn.nowrap
    def padding(self, progress: ArrayLike) -> ArrayLike:
        """The weight to spread over its intervals. While that is large, the voxels alone decide."""
        return schedules.log_linear(
            progress, self.padding_init, self.padding_final, self.padding_until
        )

    @nn.compact
    def __call__(
        self, x: Float[Array, "3 *b n"], with_surface: bool
    ) -> tuple[Float[Array, "*b n"], tuple[Array, Array] | None]:
        """The raw density at the points `x` of the cube, and each interval's raw μ and σ."""
        channels, zeros = 2 if with_surface else 1, nn.initializers.zeros
        tables = [
            self.param(f"table_{level}", zeros, (min(size**3, self.hash_rows), channels))
            for level, size in enumerate(self.sizes)
        ]
        levels = [grid.GridLevel((0, 1, 2), (size,) * 3) for size in self.sizes]
        first, *others = grid.interpolate(tables, levels, x.reshape(3, -1))
        values = sum(others, start=first).T.reshape(channels, *x.shape[1:])
        raw_density, *surface = jnp.unstack(self.gain * barrier(values))
        if not surface:
            return raw_density, None
        distance = surface[0]
        before, after = stepfun.neighbours(distance)
        slope = jnp.sqrt((before - after) ** 2 / 4 + 1)  # For each interval. It stays above 0.
        # A sigmoid's slope is a quarter, so μ is about 1/2 + distance / slope.
        return raw_density, (4 * distance / slope, -jnp.log(slope))
