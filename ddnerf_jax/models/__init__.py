"""One file a method, joining samplers and fields. They know nothing of data or devices."""

from ddnerf_jax.models.ddnerf import DDNerf
from ddnerf_jax.models.method import Method
from ddnerf_jax.models.mipnerf import MipNerf

METHODS: dict[str, type[Method]] = {"ddnerf": DDNerf, "mipnerf": MipNerf}
"""The values of `Config.model`."""
