"""Where in the training images the model is still wrong, so that rays can be drawn there.

The images are cut into tiles, and each keeps a running mean of its rays' errors. Steps run ahead of
the host's reading, so a batch is drawn from a copy that was frozen some steps earlier. Which copy
depends on the step alone, and so a run resumes exactly.
"""

import math

import numpy as np

from ddnerf_jax.config import Config
from ddnerf_jax.data.drawing import detail
from ddnerf_jax.data.views import Views

_MOST_TILES, _SMALLEST_TILE = 2**19, 4
_LEAST_CONTRAST = 0.5  # Added to each pixel's, so that a plain one can be drawn.
_PERIOD = 16  # Steps between copies.
_LAG = 8  # Steps from a copy to its first use. The host is never that far ahead.


class ErrorMap:
    """Draws pixels by their tile's error and their own contrast. `stored` is a map's `errors`."""

    def __init__(self, views: Views, config: Config, stored: np.ndarray | None = None) -> None:
        self._views, self._config = views, config
        side = max(math.ceil(math.sqrt(len(views.pixels) / _MOST_TILES)), _SMALLEST_TILE)
        tiles = [_tiles(width, height, side) for width, height in views.cameras.size]
        self._x, self._y, self._width, self._height = np.concatenate(tiles, axis=1)
        counts = [each.shape[1] for each in tiles]
        self._view = np.repeat(np.arange(len(views), dtype=np.int32), counts)
        # A pixel that counts more in the loss is drawn that much more often instead.
        self._lossmult = np.where(config.disable_multiscale_loss, 1, views.lossmult.clip(1e-6))
        self._mass = (self._width * self._height * self._lossmult[self._view]).astype(np.float32)
        self._mean_lossmult = self._mass.sum(dtype=float) / len(views.pixels)
        fits = stored is not None and stored.shape == (3, len(self._view))
        # Two frozen copies, which take turns, and the running mean.
        self.errors: np.ndarray = np.array(stored if fits else [self._first_guess()] * 3)
        self._drawn: dict[int, np.ndarray] = {}
        self._period: int | None = None

    def draw(
        self, random: np.random.Generator, step: int, span: tuple[int, int], count: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """Places in the pixels of the views `range(*span)`, and what multiplies each one's loss.

        That undoes only part of the preference for errors, so they still count for more.
        """
        odds, before = self._odds(step)
        first, last = np.searchsorted(self._view, np.array(span, np.int32))
        tries = detail.CANDIDATES * count
        strata = (np.arange(tries) + random.random()) / tries
        sums = before[first] + strata * (before[last] - before[first])
        tiles = (np.searchsorted(before, sums, side="right") - 1).clip(first, last - 1)
        places = self._pixels(tiles, *random.random((2, tries), np.float32))
        steps = detail.steps_to_neighbours(random, self._views.cameras.size[self._view[tiles], 0])
        contrast = detail.local_contrast(self._views, places, steps) + _LEAST_CONTRAST
        chosen = detail.choose(contrast, count)
        tiles = self._drawn[step] = tiles[chosen]
        weights = (odds[tiles] * contrast[chosen]) ** -self._config.error_correction
        weights *= self._mean_lossmult / weights.mean() / self._lossmult[self._view[tiles]]
        return places[chosen], weights

    def update(self, step: int, errors: np.ndarray) -> None:
        """Takes in the error of each ray of a batch, whose last rays are those from `draw`."""
        tiles, mean = self._drawn.pop(step, np.zeros(0, int)), self.errors[2]
        change = errors[len(errors) - len(tiles) :] - mean[tiles]
        mean[tiles] += self._config.error_rate * np.where(np.isfinite(change), change, 0)
        if step % _PERIOD == 0:
            self.errors[step // _PERIOD % 2] = mean

    def _odds(self, step: int) -> tuple[np.ndarray, np.ndarray]:
        """Each tile's odds for a pixel, and the sum of all pixels' odds before each tile."""
        if (period := (step - _LAG) // _PERIOD) != self._period:
            errors = self.errors[period % 2]
            odds = errors / (errors.mean() + 1e-12) + self._config.error_floor
            before = np.concatenate([[0], np.cumsum(odds * self._mass, dtype=float)])
            self._period, self._table = period, (odds, before)
        return self._table

    def _first_guess(self) -> np.ndarray:
        """From the contrast between a tile's corners, so that few rays go to a plain backdrop."""
        corners = [self._pixels(slice(None), u, v) for u in (0, 0.999) for v in (0, 0.999)]
        contrast = np.ptp([self._views.pixels.take(at, axis=0) for at in corners], axis=0)
        return 0.1 * np.sqrt(contrast.max(-1) / np.float32(255)) + 0.002

    def _pixels(
        self, tiles: np.ndarray | slice, u: np.ndarray | float, v: np.ndarray | float
    ) -> np.ndarray:
        """The places of the pixels that lie the fractions `u` across and `v` down their tiles."""
        x = self._x[tiles] + (u * self._width[tiles]).astype(int)
        y = self._y[tiles] + (v * self._height[tiles]).astype(int)
        return self._views.place(self._view[tiles], x, y)


def _tiles(width: int, height: int, side: int) -> np.ndarray:
    """`[4, n]`: the left column, the top row, the width and the height of an image's tiles."""
    y, x = np.mgrid[0:height:side, 0:width:side].reshape(2, -1)
    return np.array([x, y, np.minimum(width - x, side), np.minimum(height - y, side)], np.int32)
