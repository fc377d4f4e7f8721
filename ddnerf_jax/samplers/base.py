"""What every sampler is."""

from typing import ClassVar

import flax.linen as nn
from jaxtyping import Array

from ddnerf_jax.core.passes import Context, Pass, Samples
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.model_keys import Model
from ddnerf_jax.samplers.placement import Placement


class Sampler(nn.Module):
    """From one pass's result to the next pass's samples. A subclass gives `__call__`."""

    model: Model

    traits: ClassVar[frozenset[str]] = frozenset()
    """What its keys name in their `needs`. They serve for warnings about unread keys."""

    reads_mu_sigma: ClassVar[bool] = False
    """Whether it asks the field for `Radiance.mu_sigma`."""

    shares_scope: ClassVar[bool] = True
    """Whether its parameters lie among the method's, as stored runs have those of ours."""

    def __call__(
        self, rays: Rays, coarse: Pass, placement: Placement, n: int, context: Context
    ) -> tuple[Samples, Pass]:
        """`n` samples for the pass of `context`, and `coarse` with any `estimate` of its own."""
        raise NotImplementedError

    @nn.nowrap
    def first(self, rays: Rays, placement: Placement, n: int, context: Context) -> Samples:
        """The samples of the first pass."""
        return placement.uniform(rays, n, context.noise)

    @nn.nowrap
    def losses(self, coarse: Pass, fine: Pass) -> dict[str, Array]:
        """Each ray's loss terms, from the last two passes. See `Field.losses`."""
        return {}

    @nn.nowrap
    def counts(self, wanted: tuple[int, ...]) -> tuple[int, ...]:
        """The number of samples in each pass, given what the field asks for."""
        return wanted

    @nn.nowrap
    def check(self, passes: int) -> None:
        """Refuses a number of passes that it cannot serve."""
