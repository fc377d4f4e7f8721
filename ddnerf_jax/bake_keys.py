"""`Bake.*`: the keys that say how a field is baked into Gaussian splats."""

import dataclasses

from ddnerf_jax.keys import configurable, key
from ddnerf_jax.limits import NonNegative, Whole, check_fields


@configurable
@dataclasses.dataclass(frozen=True, kw_only=True)
class Bake:
    """The seeds, the budget of splats, the loss and the rates of a bake."""

    max_minutes: NonNegative = key(3.0, "The bake's time budget, start-up included. 0 is none")
    max_steps: Whole = key(0, "The bake's length in steps, of one image each. 0 is no limit")

    def __post_init__(self) -> None:
        check_fields(self)
