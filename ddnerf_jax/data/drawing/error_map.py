"""Where in the training images the model is still wrong, so that rays can be drawn there.

The images are cut into tiles, and each keeps a running mean of its rays' errors. Steps run ahead of
the host's reading, so a batch is drawn from a copy that was frozen some steps earlier. Which copy
depends on the step alone, and so a run resumes exactly.

A map's `errors` are `[3, tiles]`: two frozen copies, which take turns, and the running mean.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from ddnerf_jax.config import Config
from ddnerf_jax.data.drawing import detail
from ddnerf_jax.data.drawing.arrays import Array, Random, library_of, search
from ddnerf_jax.data.views import Views

_MOST_TILES, _SMALLEST_TILE = 2**19, 4
_LEAST_CONTRAST = 0.5  # Added to each pixel's, so that a plain one can be drawn.
_PERIOD = 16  # Steps between copies.
_LAG = 8  # Steps from a copy to its first use. The host is never that far ahead.


class Tiles(NamedTuple):
    """t tiles, view by view."""

    view: Array  # [t]
    x: Array  # [t]: the left column.
    y: Array  # [t]: the top row.
    width: Array  # [t]
    height: Array  # [t]
    mass: Array  # [t]: its pixels, each times its view's `lossmult`.
    first: Array  # [views + 1]: where each view's tiles start.
    lossmult: Array  # [views]. A pixel that counts more in the loss is drawn that much more often.
    mean_lossmult: Array

    def places(self, views: Views, which: Array, u: Array, v: Array) -> Array:
        """Of the pixels that lie the fractions `u` across and `v` down the tiles `which`."""
        x = self.x[which] + (u * self.width[which]).astype(int)
        y = self.y[which] + (v * self.height[which]).astype(int)
        return views.place(self.view[which], x, y)


class Odds(NamedTuple):
    """What a step draws from."""

    tiles: Tiles
    each: Array  # [t]: the odds of a pixel in each tile.
    before: Array  # [t + 1]: the sum of all pixels' odds before each tile.

    def draw(
        self, views: Views, config: Config, random: Random, span: tuple[Array, Array], count: int
    ) -> tuple[Array, Array, Array]:
        """Places in the pixels of the views `range(*span)`, their losses' weights, and their tiles.

        The weights undo only part of the preference for errors, so those still count for more.
        """
        (tiles, odds, before), xp = self, library_of(self.each)
        first, last = (tiles.first[view] for view in span)
        tries = detail.CANDIDATES * count
        strata = (xp.arange(tries) + random.random(1)) / tries
        sums = before[first] + strata * (before[last] - before[first])
        tried = (search(before, sums, "right") - 1).clip(first, last - 1)
        places = tiles.places(views, tried, *random.random((2, tries), np.float32))
        steps = detail.steps_to_neighbours(random, views.cameras.size[tiles.view[tried], 0])
        contrast = detail.local_contrast(views, places, steps) + _LEAST_CONTRAST
        chosen = detail.choose(contrast, count)
        drawn = tried[chosen]
        weights = (odds[drawn] * contrast[chosen]) ** -config.error_correction
        weights *= tiles.mean_lossmult / weights.mean() / tiles.lossmult[tiles.view[drawn]]
        return places[chosen], weights, drawn


class ErrorMap:
    """The map on a host. It goes on from the `stored` errors, if they are of the same tiles."""

    def __init__(self, views: Views, config: Config, stored: np.ndarray | None = None) -> None:
        self._config, self.tiles = config, _cut(views, config)
        fits = stored is not None and stored.shape == (3, len(self.tiles.view))
        self.errors: np.ndarray = np.array(stored if fits else [_guess(views, self.tiles)] * 3)
        self._period: int | None = None

    def odds(self, step: int) -> Odds:
        """`odds_at`, worked out once for each copy."""
        if (period := (step - _LAG) // _PERIOD) != self._period:
            self._period, self._odds = period, odds_at(self.tiles, self.errors, step, self._config)
        return self._odds

    def update(self, step: int, tiles: np.ndarray, found: np.ndarray) -> None:
        """`updated`, in place, which spares a host a pass over the map."""
        tiles, found, mean = tiles[tiles >= 0].astype(int), found[tiles >= 0], self.errors[2]
        mean[tiles] = _moved(mean[tiles], found, self._config)
        if step % _PERIOD == 0:
            self.errors[step // _PERIOD % 2] = mean


def odds_at(tiles: Tiles, errors: Array, step: Array, config: Config) -> Odds:
    """From the frozen copy that `step` uses."""
    xp, frozen = library_of(errors), errors[(step - _LAG) // _PERIOD % 2]
    odds = frozen / (frozen.mean() + 1e-12) + config.error_floor
    return Odds(tiles, odds, xp.pad(xp.cumsum(odds * tiles.mass, dtype=float), (1, 0)))


def updated(errors: Array, step: Array, tiles: Array, found: Array, config: Config) -> Array:
    """On a device: the map once it has taken in the errors `found` by rays through `tiles`.

    A ray of the tile -1 does not count. Of several in one tile, the last does.
    """
    rays = jnp.where(tiles >= 0, jnp.arange(len(tiles)), -1)
    last = jnp.full(errors.shape[1], -1).at[tiles.astype(int)].max(rays)
    mean = jnp.where(last >= 0, _moved(errors[2], found[last], config), errors[2])
    frozen = jnp.where(step % _PERIOD == 0, step // _PERIOD % 2, 2)
    return errors.at[2].set(mean).at[frozen].set(mean)


def _moved(mean: Array, found: Array, config: Config) -> Array:
    xp = library_of(mean)
    return mean + config.error_rate * xp.where(xp.isfinite(found), found - mean, 0)


def _cut(views: Views, config: Config) -> Tiles:
    side = max(math.ceil(math.sqrt(len(views.pixels) / _MOST_TILES)), _SMALLEST_TILE)
    boxes = [_boxes(width, height, side) for width, height in views.cameras.size]
    x, y, width, height = np.concatenate(boxes, axis=1)
    counts = [each.shape[1] for each in boxes]
    view = np.repeat(np.arange(len(views), dtype=np.int32), counts)
    lossmult = np.where(config.disable_multiscale_loss, 1, views.lossmult.clip(1e-6))
    mass = (width * height * lossmult[view]).astype(np.float32)
    mean_lossmult = mass.sum(dtype=float) / len(views.pixels)
    return Tiles(view, x, y, width, height, mass, np.cumsum([0, *counts]), lossmult, mean_lossmult)


def _boxes(width: int, height: int, side: int) -> np.ndarray:
    """`[4, n]`: the left column, the top row, the width and the height of an image's tiles."""
    y, x = np.mgrid[0:height:side, 0:width:side].reshape(2, -1)
    return np.array([x, y, np.minimum(width - x, side), np.minimum(height - y, side)], np.int32)


def _guess(views: Views, tiles: Tiles) -> np.ndarray:
    """From the contrast between a tile's corners, so that few rays go to a plain backdrop."""
    corners = [tiles.places(views, slice(None), u, v) for u in (0, 0.999) for v in (0, 0.999)]
    contrast = np.ptp([views.pixels.take(at, axis=0) for at in corners], axis=0)
    return 0.1 * np.sqrt(np.maximum.reduce(list(contrast.T)) / np.float32(255)) + 0.002
