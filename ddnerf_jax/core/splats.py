"""Gaussian splats (Kerbl et al. 2023), and their projection onto an image."""

from typing import NamedTuple

from jaxtyping import Array, Float

BLUR = 0.3
"""The variance, in square pixels, that is added to every projected splat."""


class Splats(NamedTuple):
    """n Gaussians, each with an opacity and a colour that depends on the view."""

    means: Float[Array, "n 3"]
    log_scales: Float[Array, "n 3"]  # Of the standard deviations along the splat's own axes.
    quaternions: Float[Array, "n 4"]  # w first, of any length. They turn those axes to the world's.
    logits: Float[Array, "n"]  # Of the opacities.
    harmonics: Float[Array, "n k 3"]  # k = (degree + 1)². Colour is 0.5 plus their sum, in sRGB.
