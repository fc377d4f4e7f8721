"""From Gin files and bindings to plain values, and back."""

from ddnerf_jax.settings.reading import load_settings
from ddnerf_jax.settings.record import Settings

__all__ = ["Settings", "load_settings"]
