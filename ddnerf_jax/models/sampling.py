"""`Model.*`: the bindings for sampling along a ray. docs/configuration.md explains each."""

import dataclasses
from typing import Literal

import gin
import jax

from ddnerf_jax.errors import UserError
from ddnerf_jax.limits import (
    Activation,
    Count,
    Degree,
    Fraction,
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
DDNERF_KEYS = (
    *(f"Model.{name}" for name in _NAMES[_NAMES.index("min_sigma") :]),
    "Config.de_loss_mult",
)
"""The bindings that only DDNeRF's sampler reads."""

MLP_KEYS = (
    "Model.num_levels",
    "Model.centered_quantiles",
    "Model.stop_level_grad",
    "Model.lindisp",
    "Model.ray_shape",
    "Model.contract",
    "Model.min_deg_point",
    "Model.max_deg_point",
    "Model.disable_integration",
)
"""The bindings that only the methods with an MLP read."""

GRID_KEYS = (
    "Config.proposal_loss_mult",
    "Config.distortion_loss_mult",
    "Config.roughness_loss_mult",
)
"""The bindings that only the grid field reads."""
