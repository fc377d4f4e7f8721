"""Images in other colour spaces are read as sRGB."""

import numpy as np
import pytest
from PIL import ExifTags, Image, ImageCms

from ddnerf_jax.data.pixels import color, images
from tests.data import profiles
from tests.data.profiles import COLORS, P3_CARD, P3_PROFILE, card, linear, patches


@pytest.mark.parametrize(
    "case", ["RGB jpg", "RGB png", "RGB tif", "RGB webp", "RGBA png", "RGBA tif", "P png"]
)
def test_a_profile_is_applied_and_alpha_is_kept(tmp_path, case):
    mode, suffix = case.split()
    image = Image.fromarray(P3_CARD).convert(mode, palette=Image.Palette.ADAPTIVE)
    if mode == "RGBA":
        image.putalpha(77)
    lossless = {"jpg": {"quality": 100}, "webp": {"lossless": True}}.get(suffix, {})
    image.save(file := tmp_path / f"a.{suffix}", icc_profile=P3_PROFILE, **lossless)
    pixels = images.read_image(file)
    np.testing.assert_allclose(patches(pixels), COLORS, atol=3)
    assert pixels[0, 0, 3:].tolist() == [77] * (mode == "RGBA")


@pytest.mark.parametrize("mode", ["L", "LA", "I;16"])
def test_a_grey_profile_is_applied(tmp_path, mode):
    grey = np.array([[3, 50, 200]], np.uint16)
    image = Image.fromarray(grey * 257 if mode == "I;16" else grey.astype(np.uint8)).convert(mode)
    image.save(tmp_path / "a.png", icc_profile=profiles.profile(1, grey=True))
    pixels = images.read_image(tmp_path / "a.png")
    np.testing.assert_allclose(pixels[..., 1], profiles.encoded(grey / 255), atol=1)


def test_adobe_rgb_is_known_by_its_exif_tags(tmp_path):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.ColorSpace: 0xFFFF, ExifTags.IFD.Interop: {1: "R03"}}
    stored = card(255 * (linear(COLORS) @ profiles.TO_ADOBE.T) ** (1 / 2.2))
    Image.fromarray(stored).save(tmp_path / "a.jpg", exif=exif, quality=100)
    np.testing.assert_allclose(patches(images.read_image(tmp_path / "a.jpg")), COLORS, atol=3)


@pytest.mark.parametrize("kind", ["sRGB", "damaged", "grey"])
def test_an_srgb_or_unusable_profile_changes_nothing(tmp_path, capsys, kind):
    srgb = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    profile = {"sRGB": srgb, "damaged": P3_PROFILE[:150], "grey": profiles.profile(1, True)}[kind]
    pixels = np.random.default_rng(0).integers(0, 256, (32, 32, 3), np.uint8)
    for name in ("a.png", "b.png"):
        Image.fromarray(pixels).save(tmp_path / name, icc_profile=profile)
        np.testing.assert_array_equal(images.read_image(tmp_path / name), pixels)
    assert capsys.readouterr().err.count("colour profile") == (kind != "sRGB")


@pytest.mark.parametrize("transfer", [color.PQ, color.HLG])
def test_highlights_above_diffuse_white_stay_distinct(transfer):
    white = 0.58 if transfer == color.PQ else 0.75
    signal = (65535 * np.array([0, white, white + 0.05, 1])).astype(np.uint16)
    grey = color.signal_to_srgb(np.stack([signal] * 3, -1), 9, transfer)[:, 1]
    assert grey[0] == 0 and 240 < grey[1] < grey[2] < grey[3]
