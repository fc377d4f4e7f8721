"""`Config.*`: the keys that describe a job.

Positional arguments are released, so a new key is `kw_only`. Its default must leave stored runs as
they were.
"""

import dataclasses
from typing import Literal

from ddnerf_jax.compat.names import with_old_keys
from ddnerf_jax.errors import UserError
from ddnerf_jax.keys import ARCHITECTURE, DATA, RUNTIME, configurable, key
from ddnerf_jax.limits import Count, Fraction, NonNegative, Positive, Seed, Whole, check_fields


@configurable
@with_old_keys
@dataclasses.dataclass(frozen=True)
class Config:
    """The job: the method, the scene, the loss, the optimiser and the housekeeping."""

    model: str = key(
        "ddnerf",
        "The paper to follow: 'ddnerf', 'mipnerf', 'nerf', 'nerfpp' or 'ddnerf_pp'. It chooses "
        "the sampler, and how an MLP is read",
        ARCHITECTURE,
        needs="mlp",
    )
    field: str = key(
        "mlp",
        "A name in `FIELDS`: 'mlp', 'grid', 'tnerf', 'dnerf', 'dynamic', 'decoupled'",
        ARCHITECTURE,
    )
    sampler: str = key(
        "auto",
        "'ddnerf', 'histogram' or 'hierarchical'. 'auto' is that of `Config.model`",
        ARCHITECTURE,
        kw_only=True,
    )
    seed: Seed = key(0, "Of the parameters, the batches and the noise")

    # The scene.
    dataset_loader: str = key("auto", "The scene's layout")
    factor: Whole = key(0, "Divides the images' sides. 0 and 1 mean full size", DATA)
    scene_kind: Literal["auto", "bounded", "forward_facing", "unbounded"] = key(
        "auto", "How the scene is framed", ARCHITECTURE
    )
    ndc: bool = key(True, "Whether a forward-facing scene uses NDC", ARCHITECTURE)
    spherify: bool = key(False, "Treats the scene as 360°, so without NDC", ARCHITECTURE)
    llffhold: Count = key(8, "Where there is no test split, every n-th image is one", ARCHITECTURE)
    near: NonNegative = key(
        2.0, "For a scene with no bounds. The default is fitted to the cameras", ARCHITECTURE
    )
    far: Positive = key(6.0, "Likewise", ARCHITECTURE)
    use_scene_bounds: bool = key(True, "False ignores the scene's own bounds", ARCHITECTURE)
    white_bkgd: bool = key(True, "A white background, or else a black one", DATA)

    # Batches.
    batching: Literal["all_images", "single_image"] = key(
        "all_images", "Where a batch's rays come from"
    )
    batch_size: Count = key(4096, "Rays a step, over all devices")
    randomized: bool = key(True, "Whether training jitters samples and adds density noise")
    detail_fraction: Fraction = key(
        0.0,
        "The fraction of rays drawn by local contrast instead of evenly. The logged PSNR is then "
        "lower than an image's",
    )
    detail_symmetric: bool = key(
        False,
        "Draws those rays on both sides of an edge of any direction. Otherwise only left of one, "
        "which nudges edges and refined poses to the right",
        kw_only=True,
    )
    error_fraction: Fraction = key(
        0.0,
        "The fraction of rays drawn where earlier ones were wrong, and by local contrast",
        kw_only=True,
    )
    error_floor: Positive = key(
        0.1, "Added to each place's error, over the mean, so that none is forgotten", kw_only=True
    )
    error_rate: Fraction = key(
        0.4, "How far a ray moves its place's error towards its own", kw_only=True
    )
    error_correction: Fraction = key(
        0.6,
        "Those rays' losses are divided by their odds to this power. 1 undoes the bias",
        kw_only=True,
    )
    motion_candidates: Count = key(
        1, "Pixels drawn for each ray, of which one that moves is preferred", needs="motion"
    )
    random_background: bool = key(
        False, "Trains transparent pixels on random colours, so that nothing hides in the white"
    )

    # The loss. A term called `name` is weighted by `name_loss_mult`.
    disable_multiscale_loss: bool = key(False, "Weights every size of a multiscale scene alike")
    channel_reduction: Literal["auto", "mean", "sum"] = key(
        "auto",
        "How the loss pools the colour channels. mip-NeRF sums them, which triples the gradient "
        "that clipping and weight decay meet. 'auto' is 'sum' for mip-NeRF, and else 'mean'",
        kw_only=True,
    )
    coarse_loss_mult: NonNegative = key(0.1, "Of the coarse MSE", needs="coarse_color")
    de_loss_mult: NonNegative = key(0.1, "Of DDNeRF's distribution-estimation loss", needs="ddnerf")
    opacity_loss_mult: NonNegative = key(
        0.0,
        "Of (1 − opacity)² on opaque pixels, except in a bounded scene. It grows with the square "
        "of the run's progress. Without it, dark things on black stay transparent",
    )
    interlevel_loss_mult: NonNegative = key(
        1.0, "Of mip-NeRF 360's interlevel loss, which trains the proposal", needs="proposal"
    )
    distortion_loss_mult: NonNegative = key(
        0.0, "Of mip-NeRF 360's distortion loss", needs="proposal"
    )
    density_loss_mult: NonNegative = key(
        0.0,
        "Of the log density above `Grid.fog_density`, early in the run, so that hollows are carved",
        needs="grid",
        kw_only=True,
    )
    near_camera_loss_mult: NonNegative = key(
        0.0, "Of the weight near the camera, where floaters gather", needs="grid", kw_only=True
    )
    near_camera_extent: Positive = key(
        0.8,
        "The fraction of the way to the scene's centre that counts as near. In a forward-facing "
        "scene, of the way to its nearest content",
        needs="grid",
        kw_only=True,
    )
    free_space_extent: Fraction = key(
        0.7,
        "In place of that where there are sparse points: the fraction of the way to those nearby",
        needs="grid",
        kw_only=True,
    )
    depth_loss_mult: NonNegative = key(
        0.0, "Of the distance from the scene's sparse points, if it has any", kw_only=True
    )
    depth_fraction: Fraction = key(
        0.12,
        "With that loss, the fraction of rays drawn through sparse points, of any image",
        kw_only=True,
    )
    plane_loss_mult: NonNegative = key(
        0.0, "Of the surface's curvature where the image is plain", kw_only=True
    )
    plane_fraction: Fraction = key(
        0.25, "With that loss, the fraction of rays drawn in fours", kw_only=True
    )
    plane_span: Positive = key(
        0.2, "The most that the four lie apart, over the image's mean side", kw_only=True
    )
    plane_contrast: Positive = key(
        0.06, "The range of their colours at which the loss has fallen to 1/e", kw_only=True
    )
    depth_tolerance: Positive = key(
        0.005, "The relative error in depth below which both losses are quadratic", kw_only=True
    )
    charbonnier_knee: NonNegative = key(
        0.0, "Colour errors beyond this count linearly. 0 is the plain MSE", kw_only=True
    )
    hash_decay_mult: NonNegative = key(
        0.0, "Of each hash level's mean square, as in Zip-NeRF", needs="grid", kw_only=True
    )
    tv_loss_mult: NonNegative = key(0.0, "Of the feature planes' total variation", needs="grid")
    time_smoothness_loss_mult: NonNegative = key(
        0.0, "Of the planes' squared second difference in time", needs="motion"
    )
    change_loss_mult: NonNegative = key(
        0.0, "Of the mean absolute change over time, in planes and voxels", needs="motion"
    )
    mixing_loss_mult: NonNegative = key(
        0.0, "Of the skewed entropy of each point's moving fraction", needs="decoupled"
    )
    moving_loss_mult: NonNegative = key(0.0, "Of the moving field's opacity", needs="decoupled")
    weight_decay_mult: NonNegative = key(0.0, "Of the parameters' mean square")

    # Corrections for each training image.
    learn_exposure: bool = key(
        False, "Learns each image's gain in red, green and blue", ARCHITECTURE, kw_only=True
    )
    refine_poses: bool = key(
        False, "Learns a small turn and shift of each camera", ARCHITECTURE, kw_only=True
    )
    exposure_lr_mult: NonNegative = key(0.15, "The gains' multiple of the rate", kw_only=True)
    pose_lr_mult: NonNegative = key(0.005, "The poses' multiple of the rate", kw_only=True)
    pose_loss_mult: NonNegative = key(1.0, "Of their mean squared correction", kw_only=True)

    # The optimiser.
    max_steps: Count = key(1_000_000, "The run's length")
    max_minutes: NonNegative = key(
        0.0,
        "A time budget, start-up included, to which the schedules are fitted. 0 is none. Such a "
        "run does not repeat bit for bit",
    )
    lr_init: Positive = key(5e-4, "The learning rate at the start")
    lr_final: Positive = key(5e-6, "The learning rate at the end")
    lr_decay: Literal["exponential", "cosine"] = key("exponential", "How the rate falls")
    lr_delay_steps: Whole = key(2500, "Steps of warm-up")
    lr_delay_mult: Fraction = key(0.01, "The multiple of the rate at which the warm-up starts")
    network_lr_mult: Positive = key(
        1.0, "The multiple of the rate for dense layers, as against grids", kw_only=True
    )
    adam_b1: Fraction = key(0.9, "The decay of Adam's first moment")
    adam_b2: Fraction = key(0.999, "The decay of its second moment")
    adam_eps: Positive = key(1e-8, "Its ε")
    muon_lr_mult: NonNegative = key(
        0.0, "The multiple of the rate at which Muon trains hidden layers. 0 is Adam", kw_only=True
    )
    muon_momentum: Fraction = key(0.9, "The decay of its momentum", kw_only=True)
    muon_decay: NonNegative = key(0.2, "Its weight decay, over its rate", kw_only=True)
    grad_max_norm: NonNegative = key(0.0, "Clips the gradient's norm. 0 is no clipping")
    grad_max_val: NonNegative = key(0.0, "Clips each of its values first. 0 is no clipping")

    # Housekeeping.
    microbatch_size: Whole = key(
        0,
        "Rays that a device takes at once. 0 fits a CPU's cache or an accelerator's memory",
        RUNTIME,
    )
    print_every: Count = key(100, "Steps between reports", RUNTIME)
    render_every: Whole = key(5000, "Steps between validation views. 0 is none", RUNTIME)
    gc_every: Count = key(10_000, "Steps between garbage collections", RUNTIME)
    save_every: Count = key(100_000, "Steps between checkpoints", RUNTIME)
    save_minutes: NonNegative = key(10.0, "Minutes between checkpoints. 0 is never", RUNTIME)
    keep_checkpoints: Count = key(3, "How many of the newest are kept", RUNTIME)
    max_bad_steps: Count = key(100, "Non-finite steps in a row before the run stops", RUNTIME)

    # Evaluation.
    test_render_interval: Count = key(
        1, "`eval` saves every n-th view's images. It evaluates all", RUNTIME
    )
    render_path: bool = key(
        False, "`eval` renders the scene's camera path instead, with no metrics"
    )
    skip_empty: Fraction = key(
        0.0, "In a render, a ray whose coarse opacity is below this skips the fine pass"
    )
    skip_stride: Count = key(
        1,
        "With `skip_empty`, every n-th row and column is probed first, and a pixel among empty "
        "probes skips both passes. A thing under n pixels wide can slip between them",
    )

    def __post_init__(self) -> None:
        check_fields(self)
        if self.near >= self.far:
            raise UserError(
                f"Config.near is {self.near} and Config.far is {self.far}. Set near below far."
            )
        if 1 in (self.adam_b1, self.adam_b2):
            raise UserError("Config.adam_b1 or Config.adam_b2 is 1. Set both below 1.")
        if self.muon_momentum == 1:
            raise UserError("Config.muon_momentum is 1. Set it below 1.")
        if self.spherify and self.scene_kind == "forward_facing":
            raise UserError(
                "Config.spherify asks for a 360° scene, but Config.scene_kind is "
                "'forward_facing'. Remove one of the two."
            )

    @property
    def background(self) -> float:
        """The grey level behind the scene."""
        return float(self.white_bkgd)
