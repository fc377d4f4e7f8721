"""`Model.*`: the bindings for sampling along a ray. docs/configuration.md explains each."""

import dataclasses
from typing import Annotated, Literal

import gin
import jax

from ddnerf_jax.errors import UserError
from ddnerf_jax.limits import (
    Activation,
    Count,
    Degree,
    Fraction,
    Limit,
    NonNegative,
    Positive,
    Whole,
    check_fields,
)


@gin.configurable(module="ddnerf_jax")
@dataclasses.dataclass(frozen=True)
class Model:
    """How rays are cut up, encoded and shaded."""

    num_samples: Count = 128
    num_levels: Count = 2
    resample_padding: NonNegative = 0.01
    centered_quantiles: bool = False
    stop_level_grad: bool = True
    lindisp: bool = False
    log_spacing: bool = False
    log_spacing_gamma: Positive = 2.0
    ray_shape: Literal["cone", "cylinder"] = "cone"

    contract: bool = False
    min_deg_point: Degree = 0
    max_deg_point: Degree = 16
    disable_integration: bool = False
    use_viewdirs: bool = True
    deg_view: Whole = 4

    density_activation: Activation = jax.nn.softplus
    density_noise: NonNegative = 0.0
    density_bias: float = -1.0
    rgb_activation: Activation = jax.nn.sigmoid
    rgb_padding: NonNegative = 0.001

    # DDNeRF alone.
    min_sigma: Positive = 0.001
    max_blur_until: Fraction = 0.1
    uncertainty_init: Positive = 1.7
    uncertainty_final: Positive = 1.1
    uncertainty_until: Positive = 0.75
    pin_end_posts: bool = True
    reg_scale: NonNegative = 1.0
    reg_min: NonNegative = 0.01
    reg_max: NonNegative = 0.12
    reg_per_interval: bool = False
    de_epsilon: Positive = 1e-6
    de_trains_weights: bool = True
    de_exact_gradient: bool = True
    depth_from_mu: bool = False
    constant_sigma: NonNegative = 0.0

    # The methods that read points: NeRF, and NeRF++'s background.
    fine_ratio: Positive = 1.0
    use_encoding: bool = True
    huge_last_delta: bool = False
    outer_deg_point: Annotated[int, Limit("from 1 to 24", lambda x: 1 <= x <= 24)] = 10

    def __post_init__(self) -> None:
        check_fields(self)
        if self.min_deg_point >= self.max_deg_point:
            raise UserError(
                f"Model.min_deg_point is {self.min_deg_point} and Model.max_deg_point is "
                f"{self.max_deg_point}. Set the first below the second."
            )
        if self.reg_min > self.reg_max:
            raise UserError("Model.reg_min is above Model.reg_max. Lower it, or raise reg_max.")
        if self.lindisp and self.log_spacing:
            raise UserError("Model.lindisp and Model.log_spacing are both True. Turn one off.")


_NAMES = [field.name for field in dataclasses.fields(Model)]
_FIRST_POINT_KEY = _NAMES.index("fine_ratio")
DDNERF_KEYS = (
    *(f"Model.{name}" for name in _NAMES[_NAMES.index("min_sigma") : _FIRST_POINT_KEY]),
    "Config.de_loss_mult",
)
"""The bindings that only DDNeRF's sampler reads."""

POINT_KEYS = tuple(f"Model.{name}" for name in _NAMES[_FIRST_POINT_KEY:])
"""The bindings that only an MLP read at points needs."""

CONE_KEYS = ("Model.centered_quantiles", "Model.ray_shape", "Model.disable_integration")
"""The bindings that only an MLP read over intervals needs."""

MLP_KEYS = (
    *POINT_KEYS,
    *CONE_KEYS,
    "Model.num_levels",
    "Model.stop_level_grad",
    "Model.lindisp",
    "Model.contract",
    "Model.min_deg_point",
    "Model.max_deg_point",
)
"""The bindings that only the methods with an MLP read."""

DECOUPLED_KEYS = ("Config.mixing_loss_mult", "Config.moving_loss_mult")
"""The bindings that only the field with a static and a moving part reads."""

MOTION_KEYS = (
    *DECOUPLED_KEYS,
    "Config.motion_candidates",
    "Config.jerk_loss_mult",
    "Config.change_loss_mult",
)
"""The bindings that only the time-varying grid fields read."""

GRID_KEYS = (
    *MOTION_KEYS,
    "Config.proposal_loss_mult",
    "Config.distortion_loss_mult",
    "Config.nearness_loss_mult",
    "Config.roughness_loss_mult",
)
"""The bindings that only the grid fields read."""
