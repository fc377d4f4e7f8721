import numpy as np
import pytest
from PIL import Image

from ddnerf_jax.outputs import pictures

SOLID = np.ones((20, 20))
RAMP = np.linspace(2, 4, 20) * SOLID


def test_depth_range_ignores_empty_pixels_and_floaters():
    distance, acc = RAMP.copy(), SOLID.copy()
    distance[:8], acc[:8] = 100, 0.01
    distance[10, 10], distance[11, 11] = 0.01, np.nan
    assert pictures.depth_range(distance, acc) == pytest.approx((2, 4))
    assert pictures.depth_range(distance, acc / 10) == pytest.approx((2, 4))


def test_depth_range_spans_frames_of_different_sizes():
    assert pictures.depth_range([RAMP, 2 * RAMP[:9]], [SOLID, SOLID[:9]]) == pytest.approx((2, 8))


def test_depth_darkens_with_distance_on_a_log_scale():
    assert np.all(np.diff(pictures.depth_picture(RAMP, SOLID)[0] @ [0.2, 0.7, 0.1]) < 0)
    np.testing.assert_array_equal(
        pictures.depth_picture(3 * SOLID, SOLID, (1, 10)),
        pictures.depth_picture(9 * SOLID, SOLID, (1, 100)),
    )


@pytest.mark.parametrize("draw", [pictures.depth_picture, pictures.normals_picture])
def test_pictures_fade_to_white(draw):
    np.testing.assert_array_equal(draw(RAMP, 0 * SOLID), 1)
    np.testing.assert_allclose(draw(RAMP, SOLID / 2), (draw(RAMP, SOLID) + 1) / 2, atol=1e-6)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("draw", [pictures.depth_picture, pictures.normals_picture])
@pytest.mark.parametrize("value", [0, -1, 3, np.nan, np.inf])
def test_degenerate_depth_gives_a_valid_picture(draw, value):
    for distance in (value * SOLID, np.where(RAMP > 3, value, RAMP)):
        for acc in (SOLID, np.nan * SOLID):
            picture = draw(distance, acc)
            assert picture.shape == (20, 20, 3)
            assert np.all((picture >= 0) & (picture <= 1))


def test_normals_of_a_ramp_in_any_units():
    lean = np.sqrt(0.5)
    across = 2 * pictures.normals_picture(RAMP, SOLID)[5, 5] - 1
    down = 2 * pictures.normals_picture(50 * RAMP.T, SOLID)[5, 5] - 1
    np.testing.assert_allclose([across, down], [[-lean, 0, lean], [0, -lean, lean]], atol=1e-6)


def test_files_read_back(tmp_path):
    pictures.save_png(tmp_path / "a.png", np.full((2, 3, 3), [0, 0.999, 0.2]))
    pictures.save_tiff(tmp_path / "a.tiff", RAMP)
    with Image.open(tmp_path / "a.png") as png, Image.open(tmp_path / "a.tiff") as tiff:
        assert (png.size, png.getpixel((0, 0))) == ((3, 2), (0, 255, 51))
        np.testing.assert_array_equal(np.asarray(tiff), RAMP.astype(np.float32), strict=True)


def test_a_videos_frames_are_the_pictures_in_8_bits():
    color, acc = np.random.default_rng(0).uniform(-0.1, 1.1, (2, *RAMP.shape, 3))
    color[0, 0, 0], acc, bounds = np.nan, acc[..., 0], (RAMP.min(), 0.9 * RAMP.max())
    wanted = color, pictures.depth_picture(RAMP, acc, bounds)
    for frame, picture in zip(pictures.video_frames(color, RAMP, acc, bounds), wanted, strict=True):
        assert frame.dtype == np.uint8
        np.testing.assert_allclose(frame, 255 * np.nan_to_num(picture).clip(0, 1), atol=0.51)
