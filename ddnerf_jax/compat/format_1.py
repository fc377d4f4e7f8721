"""Runs stored in format 1, which record neither their shipped files nor the keys added since."""

from collections.abc import Collection

RETUNED_FILES = ("fast", "dnerf", "dynamic", "decoupled")
"""The shipped files that changed while format 1 was current, and so gave several models."""

IMPLIED = "Config.channel_reduction = 'mean'"
"""What such a run was trained with, where the key's default now says otherwise."""


def is_stored_config(keys: Collection[str]) -> bool:
    """Whether a file with these keys, as it spells them, is such a run's `config.gin`."""
    written = {"Config.model", "Config.field", "Config.piece_size", "Config.gc_every"}
    return written <= set(keys) and "Config.sampler" not in keys


SHIPPED_TEXTS = {
    "blender": """
Config.batch_size = 2048
Config.max_steps = 200000
Config.save_every = 10000
Config.coarse_loss_mult = 1.0
Model.num_samples = 32
Model.density_noise = 1.0
""",
    "small": """
Config.batch_size = 512
Config.max_steps = 10000
Config.detail_fraction = 0.4
Config.random_background = True
Config.lr_init = 8e-3
Config.lr_final = 2e-4
Config.lr_delay_steps = 200
Config.adam_b2 = 0.99
Config.save_every = 2500
Config.render_every = 5000
Model.num_samples = 16
Model.centered_quantiles = True
Model.min_deg_point = -1
Model.max_deg_point = 10
Model.deg_view = 2
Model.density_noise = 0.0
MLP.net_depth = 4
MLP.net_width = 64
MLP.net_width_condition = 32
Config.de_loss_mult = 0.01
Model.reg_scale = 0.2
Model.pin_end_edges = False
Deformation.net_depth = 3
Deformation.net_width = 64
Deformation.deg_point = 4
""",
    "mipnerf": """
Config.model = 'mipnerf'
Config.coarse_loss_mult = 0.1
""",
    "fast": """
Config.field = 'grid'
Config.model = 'mipnerf'
Config.batch_size = 2048
Config.max_minutes = 5
Config.detail_share = 0.6
Config.random_background = True
Config.render_every = 0
Config.save_minutes = 2
Config.lr_init = 0.03
Config.lr_final = 0.0005
Config.lr_decay = 'cosine'
Config.lr_delay_steps = 30
Config.adam_b1 = 0.7
Config.adam_b2 = 0.9
Config.adam_eps = 1e-12
Config.opacity_loss_mult = 0.05
Config.distortion_loss_mult = 0.002
Config.roughness_loss_mult = 0.002
Config.skip_empty = 0.02
Model.num_samples = 16
Model.resample_padding = 0.003
Model.deg_view = 1
Model.density_activation = @ddnerf_jax.capped_exp
Model.density_noise = 0.0
Grid.encoding = 'hash'
Grid.sizes = (40, 112, 320)
Grid.proposal_samples = 128
""",
    "detailed": """
include 'fast.gin'
Config.max_minutes = 30
Config.batch_size = 3072
Grid.sizes = (40, 112, 280, 640)
Model.num_samples = 24
""",
    "dynamic": """
include 'fast.gin'
Config.field = 'dynamic'
Config.batch_size = 1024
Config.detail_share = 0.3
Config.motion_candidates = 8
Config.jerk_loss_mult = 0.1
Config.roughness_loss_mult = 0.02
Config.change_loss_mult = 0.001
Config.nearness_loss_mult = 0.01
Grid.encoding = 'planes'
Grid.sizes = (32, 128)
Grid.reach = 0.65
Grid.proposal_size = 64
Grid.proposal_samples = 96
Motion.separate = True
Motion.sizes = (16, 64)
Motion.channels = 8
Motion.time_size = 40
Motion.warp_rank = 0
Motion.flow_span = 0.04
Motion.proposal_times = 24
""",
}
"""The shipped files that have been retuned since, as they were."""
