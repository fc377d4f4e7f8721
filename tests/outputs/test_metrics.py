import json

import numpy as np
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from PIL import Image

from ddnerf_jax.errors import UserError
from ddnerf_jax.outputs.metrics import PROTOCOL, color_correct, corrected_psnr, psnr, score, to_8bit


def test_to_8bit_rounds_clips_and_keeps_8bit_input():
    levels = to_8bit([-1, 0.4 / 255, 0.6 / 255, 254.6 / 255, 2, np.nan, np.inf])
    assert levels.dtype == np.uint8
    assert levels.tolist() == [0, 0, 1, 255, 255, 0, 255]
    assert to_8bit(levels).tolist() == levels.tolist()


def test_psnr_rounds_the_render_but_not_the_truth():
    scores = score(np.full((11, 11, 3), 51.4 / 255), np.full((11, 11, 3), 0.3))
    assert scores["psnr"] == pytest.approx(20)


def test_ssim_matches_its_definition():
    rng = np.random.default_rng(0)
    y = rng.random((14, 17, 3))
    x = to_8bit(y + rng.normal(0, 0.2, y.shape)) / 255
    bell = np.exp(-0.5 * (np.arange(-5, 6) / 1.5) ** 2)
    window = np.outer(bell, bell) / bell.sum() ** 2

    def mean(image):
        return (sliding_window_view(image, (11, 11), (0, 1)) * window).sum((-2, -1))

    mx, my = mean(x), mean(y)
    luminance = (2 * mx * my + 0.01**2) / (mx**2 + my**2 + 0.01**2)
    variances = mean(x * x) - mx**2 + mean(y * y) - my**2
    structure = (2 * (mean(x * y) - mx * my) + 0.03**2) / (variances + 0.03**2)
    assert score(x, y)["ssim"] == pytest.approx(np.mean(luminance * structure), abs=1e-9)


def test_a_perfect_render_fits_in_json():
    scores = score(np.ones((12, 12, 3)), np.ones((12, 12, 3)))
    assert scores == pytest.approx({"psnr": 100, "ssim": 1})
    json.dumps([scores, PROTOCOL], allow_nan=False)


def test_images_that_cannot_be_scored_are_refused():
    with pytest.raises(UserError, match="40×10.*Config.factor"):
        score(np.ones((10, 40, 3)), np.ones((10, 40, 3)))
    with pytest.raises(UserError, match="shape"):
        score(np.ones((12, 12, 1)), np.ones((12, 12, 3)))


def test_colour_correction_finds_a_quadratic_map_in_spite_of_clipping():
    render = np.random.default_rng(0).random((70, 90, 3))
    truth = np.clip(1.4 * render - 0.1 + 0.2 * render[..., [1, 2, 0]] * render, 0, 1)
    assert np.mean(truth == 1) > 0.2
    np.testing.assert_allclose(color_correct(render, truth), truth, atol=1e-6)
    assert psnr(render, truth) < 20 and corrected_psnr(render, truth) > 55


def test_colour_correction_does_not_forgive_noise():
    rng = np.random.default_rng(0)
    truth = rng.uniform(0.2, 0.8, (60, 60, 3))
    render = 0.5 * (truth + rng.normal(0, 0.02, truth.shape))
    assert corrected_psnr(render, truth) == pytest.approx(-20 * np.log10(0.02), abs=0.2)


@pytest.mark.parametrize(("render", "truth"), [(1.0, 1.0), (0.0, 0.0), (0.2, 0.6)])
def test_colour_correction_of_flat_images(render, truth):
    assert corrected_psnr(np.full((4, 4, 3), render), np.full((4, 4, 3), truth)) == 100


def read_on_white(path):
    with Image.open(path) as image:
        rgba = np.asarray(image.convert("RGBA")) / 255
    return 1 - rgba[..., 3:] * (1 - rgba[..., :3])


@pytest.mark.parametrize("scene", ["lego", "fern"])
def test_scores_match_mipnerf(shared, scene):
    folder = shared / "data" / scene
    if scene == "lego":
        frames = json.loads((folder / "transforms_test.json").read_text())["frames"]
        paths = [folder / f"{frame['file_path']}.png" for frame in frames]
    else:
        paths = sorted((folder / "images_4").iterdir())[::8]
    expected = json.loads((shared / "reference/mipnerf_metrics.json").read_text())[scene]
    assert score(*map(read_on_white, paths[:2])) == pytest.approx(expected, abs=2e-4)
