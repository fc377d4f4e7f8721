"""`Config.*`: the bindings that describe a job. docs/configuration.md explains each."""

import dataclasses
from typing import Literal

import gin

from ddnerf_jax.errors import UserError
from ddnerf_jax.limits import Count, Fraction, NonNegative, Positive, Seed, Whole, check_fields


@gin.configurable(module="ddnerf_jax")
@dataclasses.dataclass(frozen=True)
class Config:
    """The job: the method, the scene, the optimiser and the housekeeping."""

    model: str = "ddnerf"
    field: str = "mlp"
    seed: Seed = 0

    # The scene.
    dataset_loader: str = "auto"
    factor: Whole = 0
    scene_kind: Literal["auto", "bounded", "forward_facing", "unbounded"] = "auto"
    ndc: bool = True
    spherify: bool = False
    llffhold: Count = 8
    near: NonNegative = 2.0
    far: Positive = 6.0
    use_scene_bounds: bool = True
    white_bkgd: bool = True

    # Batches and the loss.
    batching: Literal["all_images", "single_image"] = "all_images"
    batch_size: Count = 4096
    randomized: bool = True
    detail_share: Fraction = 0.0
    motion_candidates: Count = 1
    random_background: bool = False
    disable_multiscale_loss: bool = False
    coarse_loss_mult: NonNegative = 0.1
    de_loss_mult: NonNegative = 0.1
    opacity_loss_mult: NonNegative = 0.0
    proposal_loss_mult: NonNegative = 1.0
    distortion_loss_mult: NonNegative = 0.0
    nearness_loss_mult: NonNegative = dataclasses.field(default=0.0, kw_only=True)
    roughness_loss_mult: NonNegative = 0.0
    jerk_loss_mult: NonNegative = 0.0
    change_loss_mult: NonNegative = 0.0
    mixing_loss_mult: NonNegative = 0.0
    moving_loss_mult: NonNegative = 0.0
    weight_decay_mult: NonNegative = 0.0

    # The optimiser.
    max_steps: Count = 1_000_000
    max_minutes: NonNegative = 0.0
    lr_init: Positive = 5e-4
    lr_final: Positive = 5e-6
    lr_decay: Literal["exponential", "cosine"] = "exponential"
    lr_delay_steps: Whole = 2500
    lr_delay_mult: Fraction = 0.01
    adam_b1: Fraction = 0.9
    adam_b2: Fraction = 0.999
    adam_eps: Positive = 1e-8
    grad_max_norm: NonNegative = 0.0
    grad_max_val: NonNegative = 0.0

    # Housekeeping.
    piece_size: Whole = 0
    print_every: Count = 100
    render_every: Whole = 5000
    gc_every: Count = 10_000
    save_every: Count = 100_000
    save_minutes: NonNegative = 10.0
    keep_checkpoints: Count = 3
    max_bad_steps: Count = 100

    # Evaluation.
    test_render_interval: Count = 1
    render_path: bool = False
    skip_empty: Fraction = 0.0
    skip_stride: Count = 1

    def __post_init__(self) -> None:
        check_fields(self)
        if self.near >= self.far:
            raise UserError(
                f"Config.near is {self.near} and Config.far is {self.far}. Set near below far."
            )
        if 1 in (self.adam_b1, self.adam_b2):
            raise UserError("Config.adam_b1 or Config.adam_b2 is 1. Set both below 1.")
        if self.spherify and self.scene_kind == "forward_facing":
            raise UserError(
                "Config.spherify asks for a 360° scene, but Config.scene_kind is "
                "'forward_facing'. Remove one of the two."
            )

    @property
    def background(self) -> float:
        """The grey level behind the scene."""
        return float(self.white_bkgd)
