"""One file a method, joining samplers and fields. They know nothing of data or devices."""

from ddnerf_jax.models.ddnerf import DDNerf
from ddnerf_jax.models.grid import GridNerf
from ddnerf_jax.models.grid_dd import GridDDNerf
from ddnerf_jax.models.method import Method
from ddnerf_jax.models.mipnerf import MipNerf

METHODS: dict[str, dict[str, type[Method]]] = {
    "ddnerf": {"mlp": DDNerf, "grid": GridDDNerf},
    "mipnerf": {"mlp": MipNerf, "grid": GridNerf},
}
"""The method for each `Config.model` and `Config.field`."""
