"""`Model.*`: the keys that samplers and fields share, after mip-NeRF's `MipNerfModel`.

Positional arguments are released, so a new key is `kw_only`. Its default must leave stored runs as
they were.
"""

import dataclasses
from typing import Annotated, Literal

import jax

from ddnerf_jax.compat.names import with_old_keys
from ddnerf_jax.errors import UserError
from ddnerf_jax.keys import ARCHITECTURE, configurable, key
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


@configurable
@with_old_keys
@dataclasses.dataclass(frozen=True)
class Model:
    """How rays are sampled, encoded and shaded."""

    num_samples: Count = key(128, "Samples in each pass. For a grid, in the last one")
    num_levels: Count = key(2, "Passes. DDNeRF has two", needs="num_levels")
    resample_padding: NonNegative = key(0.01, "Added to the coarse weights before sampling")
    centered_quantiles: bool = key(
        False,
        "A render puts the fine edges at the middles of training's strata, instead of evenly from "
        "quantile 0 to 1. It helps with few samples",
        needs="intervals quantiles",
    )
    pin_coarse_edges: bool = key(
        False,
        "In training, the first and last coarse edges stay at near and far instead of being "
        "jittered, as in DDNeRF's program. It matters with few samples",
        needs="intervals quantiles",
        kw_only=True,
    )
    stop_level_grad: bool = key(True, "No gradient through the fine edges", needs="intervals")
    lindisp: bool = key(False, "Spaces the coarse edges evenly in 1/t", needs="intervals")
    log_spacing: bool = key(
        False,
        "For unbounded scenes: the coarse pass is even up to γ and sparser beyond (DDNeRF\\*), "
        "and a grid gives more room to the far field",
        ARCHITECTURE,
        needs="whole_rays",
    )
    log_spacing_gamma: Positive = key(
        2.0, "That γ. An unbounded scene's cameras lie within 1", ARCHITECTURE, needs="whole_rays"
    )
    ray_shape: Literal["cone", "cylinder"] = key("cone", "Use cylinders with NDC", needs="cones")

    contract: bool = key(
        False,
        "Contracts space beyond radius 1 before encoding it, as mip-NeRF 360 does",
        ARCHITECTURE,
        needs="ipe whole_rays",
    )
    min_deg_point: Degree = key(0, "The position's lowest degree", ARCHITECTURE, needs="mlp")
    max_deg_point: Degree = key(16, "One past its highest degree", ARCHITECTURE, needs="mlp")
    disable_integration: bool = key(False, "Encodes means alone, so without IPE", needs="ipe")
    use_viewdirs: bool = key(True, "Whether colour depends on the view", ARCHITECTURE)
    deg_view: Whole = key(4, "Degrees of the view direction's encoding", ARCHITECTURE)

    density_activation: Activation = key(
        jax.nn.softplus, "Density is `activation(raw + noise + bias)`", ARCHITECTURE
    )
    density_noise: NonNegative = key(0.0, "The noise's standard deviation, in training only")
    density_bias: float = key(-1.0, "The bias", ARCHITECTURE)
    rgb_activation: Activation = key(jax.nn.sigmoid, "Gives colour from raw values", ARCHITECTURE)
    rgb_padding: NonNegative = key(0.001, "Widens colour's range at both ends", ARCHITECTURE)

    # DDNeRF's sampler.
    min_sigma: Positive = key(0.001, "Added to σ", needs="ddnerf")
    max_blur_until: Fraction = key(
        0.1, "The progress at which max-blur gives way to [0.1, 0.8, 0.1]", needs="ddnerf"
    )
    uncertainty_init: Positive = key(1.7, "The uncertainty factor u at the start", needs="ddnerf")
    uncertainty_final: Positive = key(1.1, "u at the end", needs="ddnerf")
    uncertainty_until: Positive = key(0.75, "The progress at which u arrives", needs="ddnerf")
    pin_end_edges: bool = key(
        True, "Sets the first and last fine edges to near and far", needs="ddnerf intervals"
    )
    reg_scale: NonNegative = key(1.0, "λ is this over the number of intervals", needs="ddnerf")
    reg_min: NonNegative = key(0.01, "The least λ", needs="ddnerf")
    reg_max: NonNegative = key(0.12, "The greatest λ", needs="ddnerf")
    reg_per_interval: bool = key(False, "Divides λ by that number again", needs="ddnerf")
    de_epsilon: Positive = key(1e-6, "Added to both masses in the KL's logarithm", needs="ddnerf")
    de_normalized: bool = key(
        False,
        "The DE loss ignores the part of f_dd that lies outside the fine edges. Without this, "
        "edges that are not pinned reward an ever smaller σ",
        needs="ddnerf",
        kw_only=True,
    )
    de_trains_weights: bool = key(
        True, "Whether the DE loss reaches the coarse weights", needs="ddnerf coarse_color"
    )
    de_exact_gradient: bool = key(
        True, "False holds the Gaussian's CDF at an interval's ends constant", needs="ddnerf"
    )
    depth_from_mu: bool = key(
        False, "Coarse depth puts each weight at μ, not at the truncated mean", needs="ddnerf"
    )
    constant_sigma: NonNegative = key(0.0, "Replaces the learned σ, unless 0", needs="ddnerf")

    # NeRF, and NeRF++'s background.
    fine_ratio: Positive = key(
        1.0, "Points drawn for the fine pass, for each coarse point", needs="hierarchical"
    )
    use_encoding: bool = key(
        True, "False gives the networks bare positions and directions", ARCHITECTURE, needs="nerf"
    )
    huge_last_delta: bool = key(
        False, "The last point stands for an endless interval", ARCHITECTURE, needs="nerf"
    )
    outer_deg_point: Annotated[int, Limit("from 1 to 24", lambda x: 1 <= x <= 24)] = key(
        10, "Degrees of the encoding beyond NeRF++'s sphere", ARCHITECTURE, needs="nerfpp"
    )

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
