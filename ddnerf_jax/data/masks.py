"""Which pixels of an image are trained on."""

import numpy as np

from ddnerf_jax.data import images
from ddnerf_jax.data.photos import Photo, check_mask


def read_keep(photo: Photo) -> np.ndarray | None:
    """`[H, W]` at the loaded size, false where the image is masked. None if it has no mask."""
    if photo.frame.mask is None:
        return None
    check_mask(photo)
    return images.read_mask(photo.frame.mask, photo.size)
