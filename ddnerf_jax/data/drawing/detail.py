"""Preferring the pixels that differ from a neighbour, which a backdrop's seldom do.

Choosing among a few candidates needs no table as large as the images.
"""

import numpy as np

from ddnerf_jax.data.views import Views

CANDIDATES = 4
"""For each pixel chosen."""


def steps_to_neighbours(random: np.random.Generator, widths: np.ndarray) -> np.ndarray:
    """From pixels of images this wide to one beside, above or below each, in `Views.pixels`."""
    sign, down = random.integers(2, size=(2, len(widths)))
    return (2 * sign - 1) * np.where(down, widths, 1)


def local_contrast(views: Views, places: np.ndarray, steps: np.ndarray | int) -> np.ndarray:
    """The root of each pixel's difference from the one `steps` further on, in 8-bit levels."""
    here, beside = (views.pixels.take(places + i, axis=0, mode="clip") for i in (0, steps))
    return np.sqrt(np.abs(here.astype(np.float32) - beside) @ np.ones(here.shape[1], np.float32))


def choose(odds: np.ndarray, count: int) -> np.ndarray:
    """`count` positions in `odds`, each as often as its share of them."""
    mass = np.cumsum(odds, dtype=float)
    return np.searchsorted(mass, (np.arange(count) + 0.5) * (mass[-1] / count))
