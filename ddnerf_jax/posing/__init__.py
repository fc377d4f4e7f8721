"""From a video or a folder of photos to COLMAP's layout. It needs the `prepare` extra."""

from collections.abc import Callable

Report = Callable[[int, int], None]
"""Is called with how much of a stage is done, and how much there is in all."""

MIN_FRAMES = 8
"""The least that a scene needs, since every eighth image is held out for testing."""

ADVICE = (
    "Walk slowly round a still subject, in good light and without zooming, so that each view "
    "overlaps most of the last. Keep something with texture in sight: plain, shiny or clear "
    "surfaces give nothing to follow."
)
