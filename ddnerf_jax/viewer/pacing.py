"""Rendering in chunks that are small enough for the viewer to answer a move at once."""

import collections
import math
import statistics
import time
from collections.abc import Callable, Iterator

import numpy as np

from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.training.renderer import Rendering

CHUNK_SECONDS = 0.04
"""A camera move waits for the current chunk, then for the preview, and then for the browser."""

_FEWEST_PIXELS, _FEWEST_RASTERISED = 256, 2**16
_GROWTH = 3


class Pacer:
    """Renders with `render`, and sizes its chunks from how fast that has been.

    A `rasterised` image is never cut up, because each part would project every splat again.
    """

    def __init__(
        self,
        render: Callable[[Cameras], Rendering],
        clock: Callable[[], float] = time.monotonic,
        rasterised: bool = False,
    ) -> None:
        self._render, self._clock, self._rasterised = render, clock, rasterised
        self._rates: collections.deque[float] = collections.deque(maxlen=5)

    def pixels(self) -> int:
        """The size of a chunk. There are few sizes, so that the image does not shimmer."""
        # The median, so that a chunk that had to compile does not count.
        fit = CHUNK_SECONDS * statistics.median_high(self._rates or [0])
        fit = max(fit, _FEWEST_RASTERISED if self._rasterised else _FEWEST_PIXELS)
        return round(2 ** (math.floor(2 * math.log2(fit)) / 2))

    def preview(self, camera: Cameras) -> Rendering:
        """The whole view in one chunk."""
        small = camera.shrunk(math.sqrt(self.pixels() / camera.size.prod()))
        start = self._clock()
        rendering = self._render(small)
        self._rates.append(small.size.prod() / max(self._clock() - start, 1e-6))
        return rendering

    def sharpen(self, camera: Cameras, preview: Rendering) -> Iterator[Rendering | None]:
        """Ever larger images, up to the camera's own size, and None after each other chunk."""
        scale = preview.acc.shape[0] / camera.size[0, 1]
        if self._rasterised and scale < 1:
            yield self._render(camera)
            return
        while scale < 1:
            scale = _GROWTH * scale if _GROWTH * scale < 0.6 else 1
            whole = camera.shrunk(scale)
            width, height = whole.size[0]
            rows, strips = max(self.pixels() // width, 1), []
            for top in range(0, height, rows):
                shifted = whole.intrinsics - np.array([0, 0, 0, top], np.float32)
                size = np.array([[width, rows]], whole.size.dtype)
                strips.append(self._render(whole._replace(intrinsics=shifted, size=size)))
                yield None
            yield Rendering(*(np.concatenate(part)[:height] for part in zip(*strips, strict=True)))
