"""Choosing frames, and writing them upright."""

import numpy as np
import pillow_heif
import pytest
from PIL import ExifTags, Image
from scipy import ndimage

from ddnerf_jax.posing import footage, selection
from tests.posing.filming import arc, picture, write_video


def ignore(done, total):
    pass


def test_blurred_frames_are_passed_over(tmp_path):
    frames = [picture(position) for position in arc(48)]
    frames = [ndimage.gaussian_filter(f, (2, 2, 0)) if i % 2 else f for i, f in enumerate(frames)]
    chosen = footage.choose_from_video(write_video(tmp_path / "a.mp4", frames), 8, ignore)
    assert len(chosen) == 8 and not any(i % 2 for i in chosen) and np.diff(chosen).max() <= 10


@pytest.mark.parametrize("count", [10, 150, 199])
def test_a_pause_takes_few_frames_and_none_is_chosen_twice(count):
    chosen = selection.choose_frames(np.ones(200), np.repeat([0.0, 1.0], 100), count)
    assert len(set(chosen)) == count and chosen == sorted(chosen) and chosen[-1] < 200
    assert sum(i < 100 for i in chosen) <= max(2, count - 100)


def test_pairs_of_a_video_close_a_loop_and_those_of_a_few_photos_are_all():
    pairs = selection.choose_pairs(100, in_order=True)
    assert {(0, 1), (98, 99), (0, 96)} <= set(pairs) and len(pairs) < 700
    assert len(selection.choose_pairs(20, in_order=False)) == 190


def test_a_videos_rotation_is_applied(tmp_path):
    upright = picture(arc(1)[0])
    video = write_video(tmp_path / "a.mp4", [np.rot90(upright, -1)] * 2, rotation=90)
    (name,) = footage.write_video_frames(video, [1], tmp_path, ignore)
    assert np.abs(np.asarray(Image.open(tmp_path / name), int) - upright).mean() < 5


@pytest.mark.parametrize("name", ["a b.JPG", "a.heic"])
def test_a_photo_is_turned_and_keeps_its_lens_but_not_its_place(tmp_path, name):
    pillow_heif.register_heif_opener()
    upright, exif = picture(arc(1)[0]), Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    exif[ExifTags.IFD.Exif] = {ExifTags.Base.FocalLengthIn35mmFilm: 26}
    exif[ExifTags.IFD.GPSInfo] = {ExifTags.GPS.GPSLatitudeRef: "N"}
    Image.fromarray(np.rot90(upright)).save(tmp_path / name, exif=exif.tobytes(), quality=95)
    (written,) = footage.write_photos([tmp_path / name], tmp_path, ignore)
    with Image.open(tmp_path / written) as image:
        assert np.abs(np.asarray(image, int) - upright).mean() < 5
        assert set(image.getexif()) == {ExifTags.IFD.Exif}
        assert image.getexif().get_ifd(ExifTags.IFD.Exif) == exif[ExifTags.IFD.Exif]
