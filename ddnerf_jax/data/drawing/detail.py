"""Preferring the pixels that differ from a neighbour, which a backdrop's seldom do.

Choosing among a few candidates needs no table as large as the images.
"""

from ddnerf_jax.data.drawing.arrays import Array, Random, library_of, search
from ddnerf_jax.data.views import Views

CANDIDATES = 4
"""For each pixel chosen."""


def steps_to_neighbours(random: Random, widths: Array) -> Array:
    """From pixels of images this wide to one beside, above or below each, in `Views.pixels`."""
    sign, down = random.integers(2, size=(2, len(widths)))
    return (2 * sign - 1) * library_of(widths).where(down, widths, 1)


def local_contrast(views: Views, places: Array, steps: Array) -> Array:
    """The root of each pixel's difference from the one `steps` further on, in 8-bit levels."""
    xp = library_of(views.pixels)
    here, beside = (views.pixels.take(places + i, axis=0, mode="clip") for i in (0, steps))
    return xp.sqrt(sum(abs(here.astype(xp.float32) - beside).T))


def choose(odds: Array, count: int) -> Array:
    """`count` positions in `odds`, each as often as its share of them."""
    xp = library_of(odds)
    mass = xp.cumsum(odds, dtype=float)
    return search(mass, (xp.arange(count) + 0.5) * (mass[-1] / count)).clip(max=len(odds) - 1)
