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
    num_levels: Count = key(2, "Passes along each ray. DDNeRF has two", needs="num_levels")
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
    stop_level_grad: bool = key(
        True, "Whether the fine edges are constants to the gradient", needs="intervals"
    )
    lindisp: bool = key(False, "Spaces the coarse edges evenly in 1/t", needs="intervals")
    log_spacing: bool = key(
        False,
        "For unbounded scenes: the coarse pass is even up to `Model.log_spacing_gamma` and "
        "sparser beyond (DDNeRF\\*), and a grid gives more room to the far field",
        ARCHITECTURE,
        needs="whole_rays",
    )
    log_spacing_gamma: Positive = key(
        2.0,
        "With `Model.log_spacing`, the distance γ up to which samples are even. An unbounded "
        "scene's cameras lie within 1",
        ARCHITECTURE,
        needs="whole_rays",
    )
    ray_shape: Literal["cone", "cylinder"] = key(
        "cone", "The shape of a pixel's ray. Use cylinders with NDC", needs="cones"
    )

    contract: bool = key(
        False,
        "Contracts space beyond radius 1 before encoding it, as mip-NeRF 360 does",
        ARCHITECTURE,
        needs="ipe whole_rays",
    )
    min_deg_point: Degree = key(
        0, "The lowest degree of the position's encoding", ARCHITECTURE, needs="mlp"
    )
    max_deg_point: Degree = key(
        16, "One past the highest degree of the position's encoding", ARCHITECTURE, needs="mlp"
    )
    disable_integration: bool = key(
        False,
        "Encodes each frustum's mean alone, so without mip-NeRF's integrated encoding (IPE)",
        needs="ipe",
    )
    use_viewdirs: bool = key(True, "Whether colour depends on the view", ARCHITECTURE)
    deg_view: Whole = key(4, "Degrees of the view direction's encoding", ARCHITECTURE)

    density_activation: Activation = key(
        jax.nn.softplus, "Density is `activation(raw + noise + bias)`", ARCHITECTURE
    )
    density_noise: NonNegative = key(
        0.0, "The standard deviation of the noise that training adds to the raw density"
    )
    density_bias: float = key(-1.0, "Added to the raw density before its activation", ARCHITECTURE)
    rgb_activation: Activation = key(
        jax.nn.sigmoid, "The function from raw values to colour", ARCHITECTURE
    )
    rgb_padding: NonNegative = key(0.001, "Widens colour's range at both ends", ARCHITECTURE)
    fog_density: Positive = key(
        10.0, "The density up to which `Config.density_loss_mult` charges nothing", kw_only=True
    )
    fog_until: Positive = key(
        0.2, "The progress by which the density loss has fallen a hundredfold", kw_only=True
    )

    # DDNeRF's sampler.
    min_sigma: Positive = key(
        0.001,
        "Added to σ, the width of each interval's Gaussian in DDNeRF's depth distribution f_dd",
        needs="ddnerf",
    )
    max_blur_until: Fraction = key(
        0.1,
        "The progress at which the filter of the coarse weights changes from max-blur to [0.1, "
        "0.8, 0.1]",
        needs="ddnerf",
    )
    uncertainty_init: Positive = key(
        1.7,
        "DDNeRF's uncertainty factor, which widens σ for sampling, at the start of the run",
        needs="ddnerf",
    )
    uncertainty_final: Positive = key(
        1.1, "DDNeRF's uncertainty factor at the end of the run", needs="ddnerf"
    )
    uncertainty_until: Positive = key(
        0.75, "The progress at which the uncertainty factor reaches its final value", needs="ddnerf"
    )
    pin_end_edges: bool = key(
        True, "Sets the first and last fine edges to near and far", needs="ddnerf intervals"
    )
    reg_scale: NonNegative = key(
        1.0,
        "The weight λ of DDNeRF's regulariser of the raw μ and σ is this over the number of "
        "coarse intervals",
        needs="ddnerf",
    )
    reg_min: NonNegative = key(
        0.01, "The least weight of the regulariser of μ and σ", needs="ddnerf"
    )
    reg_max: NonNegative = key(
        0.12, "The greatest weight of the regulariser of μ and σ", needs="ddnerf"
    )
    reg_per_interval: bool = key(
        False,
        "Takes the regulariser of μ and σ as a mean over the intervals, and not a sum",
        needs="ddnerf",
    )
    de_epsilon: Positive = key(
        1e-6, "Added to both masses in the logarithm of the DE loss", needs="ddnerf"
    )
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
        True,
        "False holds each Gaussian's CDF at its interval's ends constant in the DE loss, as "
        "DDNeRF's program does",
        needs="ddnerf",
    )
    depth_from_mu: bool = key(
        False, "Coarse depth puts each weight at μ, not at the truncated mean", needs="ddnerf"
    )
    constant_sigma: NonNegative = key(
        0.0, "Replaces DDNeRF's learned σ, unless it is 0", needs="ddnerf"
    )

    # NeRF, and NeRF++'s background.
    fine_ratio: Positive = key(
        1.0,
        "Points that NeRF's sampler draws for the fine pass, for each coarse point",
        needs="hierarchical",
    )
    use_encoding: bool = key(
        True, "False gives the networks bare positions and directions", ARCHITECTURE, needs="nerf"
    )
    huge_last_delta: bool = key(
        False,
        "Whether NeRF's last sample is opaque: it reaches to infinity, and stops all light",
        ARCHITECTURE,
        needs="nerf",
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

    @property
    def knee(self) -> float | None:
        """Where s-space stops being t, if it does."""
        return self.log_spacing_gamma if self.log_spacing else None
