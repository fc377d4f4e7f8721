"""Scores of a render against the true image. Images are [height, width, 3], in [0, 1]."""

import numpy as np
from jaxtyping import Float, UInt8
from numpy.typing import ArrayLike
from skimage.metrics import structural_similarity

from ddnerf_jax.errors import UserError

_WINDOW = 11
_SIGMA = 1.5
# A perfect render would score infinity, which JSON cannot hold and which would swamp a mean.
_MAX_PSNR = 100.0

PROTOCOL = {
    "render": "clipped to [0, 1] and rounded to 8 bits",
    "average": "each image is scored, then the scores are averaged",
    "psnr": {"data_range": 1.0, "max_db": _MAX_PSNR},
    "ssim": {
        "implementation": "scikit-image",
        "channels": "RGB",
        "window": "gaussian",
        "window_size": _WINDOW,
        "sigma": _SIGMA,
        "padding": "none",
        "covariance": "population",
    },
}


def to_8bit(image: ArrayLike) -> UInt8[np.ndarray, "..."]:
    """Rounds [0, 1] to the nearest of 256 levels. NaN becomes 0, and 8-bit input is kept."""
    image = np.asarray(image)
    if image.dtype == np.uint8:
        return image
    return np.rint(np.clip(np.nan_to_num(image), 0.0, 1.0) * 255.0).astype(np.uint8)


def psnr(
    render: Float[np.ndarray, "height width 3"], truth: Float[np.ndarray, "height width 3"]
) -> float:
    """The PSNR in dB of one render, rounded to 8 bits."""
    mse = np.mean((to_8bit(render) / 255.0 - truth) ** 2)
    return float(-10 * np.log10(max(mse, 10 ** (-_MAX_PSNR / 10))))


def score(
    render: Float[np.ndarray, "height width 3"], truth: Float[np.ndarray, "height width 3"]
) -> dict[str, float]:
    """The `psnr` in dB and the `ssim` of one render, as `PROTOCOL` describes them."""
    render = to_8bit(render) / 255.0
    truth = np.asarray(truth, np.float64)
    if render.shape != truth.shape:
        raise UserError(
            f"The render has shape {render.shape} and the true image {truth.shape}. "
            "Render it with that image's camera."
        )
    height, width = truth.shape[:2]
    if min(height, width) < _WINDOW:
        raise UserError(
            f"The images are {width}×{height}, smaller than SSIM's {_WINDOW}×{_WINDOW} window. "
            "Lower Config.factor, or use larger images."
        )
    ssim = structural_similarity(
        render,
        truth,
        data_range=1.0,
        channel_axis=-1,
        win_size=_WINDOW,
        gaussian_weights=True,
        sigma=_SIGMA,
        use_sample_covariance=False,
    )
    return {"psnr": psnr(render, truth), "ssim": float(ssim)}
