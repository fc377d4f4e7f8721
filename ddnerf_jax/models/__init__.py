"""One file a method, joining samplers and fields. They know nothing of data or devices."""

from ddnerf_jax.models.ddnerf import DDNerf
from ddnerf_jax.models.decoupled import DecoupledDDNerf, DecoupledNerf
from ddnerf_jax.models.dnerf import DeformedDDNerf, DeformedMipNerf
from ddnerf_jax.models.dynamic import DynamicDDNerf, DynamicNerf
from ddnerf_jax.models.grid import GridNerf
from ddnerf_jax.models.grid_dd import GridDDNerf
from ddnerf_jax.models.method import Method
from ddnerf_jax.models.mipnerf import MipNerf
from ddnerf_jax.models.nerf import Nerf
from ddnerf_jax.models.nerfpp import DDNerfPP, NerfPP
from ddnerf_jax.models.tnerf import TimeDDNerf, TimeMipNerf

METHODS: dict[str, dict[str, type[Method]]] = {
    "ddnerf": {
        "mlp": DDNerf,
        "grid": GridDDNerf,
        "tnerf": TimeDDNerf,
        "dnerf": DeformedDDNerf,
        "dynamic": DynamicDDNerf,
        "decoupled": DecoupledDDNerf,
    },
    "mipnerf": {
        "mlp": MipNerf,
        "grid": GridNerf,
        "tnerf": TimeMipNerf,
        "dnerf": DeformedMipNerf,
        "dynamic": DynamicNerf,
        "decoupled": DecoupledNerf,
    },
    "nerf": {"mlp": Nerf},
    "nerfpp": {"mlp": NerfPP},
    "ddnerf_pp": {"mlp": DDNerfPP},
}
"""The method for each `Config.model` and `Config.field`."""
