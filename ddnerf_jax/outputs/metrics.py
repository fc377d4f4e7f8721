"""Metrics of a render against the ground truth. Images are [height, width, 3], in [0, 1]."""

import numpy as np
from jaxtyping import Float, UInt8
from numpy.typing import ArrayLike
from skimage.metrics import structural_similarity

from ddnerf_jax.errors import UserError

_WINDOW = 11
_SIGMA = 1.5
# A perfect render would have an infinite PSNR, which JSON cannot hold and which would swamp a mean.
_MAX_PSNR = 100.0
_CORRECTION_ROUNDS = 5
_CLIPPED = 0.5 / 255  # A value this close to 0 or 1 may have been clipped.

PROTOCOL = {
    "render": "clipped to [0, 1] and rounded to 8 bits",
    "average": "each metric is taken for each image, then averaged",
    "psnr": {"data_range": 1.0, "max_db": _MAX_PSNR},
    "psnr_cc": {"correction": "MultiNeRF's quadratic, for each view", "rounds": _CORRECTION_ROUNDS},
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


def color_correct(
    render: Float[np.ndarray, "height width 3"], truth: Float[np.ndarray, "height width 3"]
) -> Float[np.ndarray, "height width 3"]:
    """The render under the quadratic map of RGB that best fits the ground truth, as in MultiNeRF.

    It takes out a difference in exposure or white balance. A clipped value says nothing of the
    map, and the map changes which values are clipped, so the fit is repeated on its own result.
    """

    def unclipped(values: np.ndarray) -> np.ndarray:
        return (values >= _CLIPPED) & (values <= 1 - _CLIPPED)

    colors, target = (np.asarray(x, np.float64).reshape(-1, 3).T for x in (render, truth))
    usable = unclipped(colors) & unclipped(target)
    first, second = np.triu_indices(4)
    for _ in range(_CORRECTION_ROUNDS):
        affine = np.vstack([colors, np.ones(colors.shape[1])])
        monomials = affine[first] * affine[second]
        for channel, fitted in enumerate(usable & unclipped(colors)):
            if fitted.any():
                # The normal equations are 10×10, however large the image.
                terms = monomials * fitted
                weights = np.linalg.lstsq(terms @ terms.T, terms @ target[channel], 1e-13)[0]
                affine[channel] = np.clip(weights @ monomials, 0, 1)
        colors = affine[:3]
    return colors.T.reshape(render.shape)


def corrected_psnr(
    render: Float[np.ndarray, "height width 3"], truth: Float[np.ndarray, "height width 3"]
) -> float:
    """`psnr_cc`: the PSNR after `color_correct`, which sees the ground truth."""
    return psnr(color_correct(np.clip(np.nan_to_num(render), 0, 1), truth), truth)


def score(
    render: Float[np.ndarray, "height width 3"], truth: Float[np.ndarray, "height width 3"]
) -> dict[str, float]:
    """The `psnr` in dB and the `ssim` of one render, as `PROTOCOL` describes them."""
    render = to_8bit(render) / 255.0
    truth = np.asarray(truth, np.float64)
    if render.shape != truth.shape:
        raise UserError(
            f"The render has shape {render.shape} and the ground truth {truth.shape}. "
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
