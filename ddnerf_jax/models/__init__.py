"""Methods join a sampler and a field. They know nothing of data or devices."""

from ddnerf_jax.models.presets import DDNerf, MipNerf

__all__ = ["DDNerf", "MipNerf"]
