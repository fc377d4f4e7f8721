"""From a video or a folder of photos to a scene, a field, its splats and all that they give."""

from ddnerf_jax.jobs.capture.job import capture
from ddnerf_jax.jobs.capture.record import DEFAULT_MINUTES

__all__ = ["DEFAULT_MINUTES", "capture"]
