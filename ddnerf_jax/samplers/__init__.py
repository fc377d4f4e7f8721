"""Samplers choose where each pass reads the field. They know no field."""

from ddnerf_jax.samplers.base import Sampler
from ddnerf_jax.samplers.depth_distribution import DepthDistribution
from ddnerf_jax.samplers.hierarchical import Hierarchical
from ddnerf_jax.samplers.histogram import Histogram

SAMPLERS: dict[str, type[Sampler]] = {
    "ddnerf": DepthDistribution,
    "histogram": Histogram,
    "hierarchical": Hierarchical,
}
"""The sampler for each `Config.sampler`."""
