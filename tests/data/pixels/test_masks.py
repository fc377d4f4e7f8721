"""Masks under each tool's names and encodings, and transparency that is a mask."""

import numpy as np
import pytest

from ddnerf_jax.config import Config
from ddnerf_jax.data.scene import load_scene
from ddnerf_jax.data.summary import describe
from ddnerf_jax.errors import UserError
from tests.data import scenes
from tests.data.scenes import PHOTOS, edit, load, save, save_photos

KEEP = np.tile(np.arange(16) >= 5, (12, 1))
WHITE = np.uint8(255) * KEEP
FULL = np.full_like(WHITE, 255)


def kept(folder, **bindings):
    views = load(folder, **bindings).views("train")
    return np.array([views.mask(i) for i in range(len(views))])


@pytest.mark.parametrize("writer", ["colmap", "nerfstudio", "llff", "multicam"])
@pytest.mark.parametrize(
    "name",
    [
        "masks/{}.png.png",
        "masks/{}.PNG",
        "mask/{}.bmp",
        "masks/images/{}_mask.png",
        "masks_2/{}.png",
        "images/{}.png.mask.png",
        "images/dynamic_mask_{}.png",
    ],
)
def test_masks_are_found_by_name(tmp_path, writer, name):
    getattr(scenes, writer)(tmp_path)
    save_photos(tmp_path, [~WHITE if "dynamic" in name else WHITE] * 9, name)
    assert (kept(tmp_path) == KEEP).all()
    scene = load(tmp_path)
    assert not scene.warnings and "9 of 9 images are masked" in describe(scene)


@pytest.mark.parametrize(
    "mask",
    [
        KEEP,
        KEEP.astype(np.uint16),
        np.dstack([0 * WHITE, WHITE]),
        np.dstack([0 * PHOTOS[0], WHITE]),
        np.dstack([FULL] * 3 + [WHITE]),
        np.dstack([PHOTOS[0], WHITE]),
        np.dstack([WHITE] * 3 + [FULL]),
        np.dstack([WHITE] * 3 + [0 * FULL]),
    ],
    ids=range(8),
)
def test_masks_in_any_encoding(tmp_path, mask):
    save_photos(scenes.colmap(tmp_path) / "masks", [mask] * 9)
    assert (kept(tmp_path) == KEEP).all()


def test_an_opaque_one_among_alpha_masks_keeps_everything(tmp_path):
    masks = [np.dstack([0 * PHOTOS[0], FULL if i == 1 else WHITE]) for i in range(9)]
    save_photos(scenes.colmap(tmp_path) / "masks", masks)
    first, second, *_ = kept(tmp_path)
    assert first.all() and (second == KEEP).all()


def test_masks_combine_and_follow_the_factor(tmp_path):
    scenes.nerfstudio(tmp_path, camera_model="OPENCV_FISHEYE", fisheye_crop_radius=6)
    save_photos(tmp_path, [WHITE] * 9, "masks/{}.png")
    save_photos(tmp_path, [~WHITE[:, ::-1]] * 9, "images/dynamic_mask_{}.png")
    expected = np.zeros((6, 8), bool)
    expected[:, 3:5] = True
    assert (kept(tmp_path, factor=2) == expected).all()
    scenes.nerfstudio(tmp_path / "b", camera_model="OPENCV_FISHEYE", fisheye_crop_radius=6)
    y, x = np.mgrid[:6, :8]
    assert (kept(tmp_path / "b", factor=2) == (np.hypot(x - 3.5, y - 2.5) <= 3)).all()


@pytest.mark.parametrize("name", ["masks/frame{}.png", "sky_masks/{}.png"])
def test_masks_that_pair_with_nothing_are_named(tmp_path, name):
    save_photos(scenes.colmap(tmp_path), [WHITE] * 9, name)
    (warning,) = load(tmp_path).warnings
    assert f"not used ({name.format(0)}" in warning


def test_a_found_mask_of_another_shape_stops_only_a_new_run(tmp_path):
    space = load(scenes.colmap(tmp_path)).space
    save(tmp_path / "masks/3.png", WHITE[:4])
    with pytest.raises(UserError, match="not the shape of their images: .*3.png"):
        load(tmp_path)
    assert "3.png" in load_scene(tmp_path, Config(), space).warnings[0]


@pytest.mark.parametrize("how", ["mask", "alpha", "lossmult"])
def test_a_scene_with_nothing_to_train_on_is_refused(tmp_path, how):
    if how == "mask":
        save_photos(scenes.colmap(tmp_path) / "masks", [FULL] + [0 * FULL] * 8)
    elif how == "alpha":
        scenes.blender(tmp_path, photos=np.zeros((9, 12, 16, 4), np.uint8))
    else:
        file = scenes.multicam(tmp_path) / "metadata.json"
        edit(file, lambda document: document["train"].update(lossmult=[0] * 7))
    with pytest.raises(UserError, match="nothing to train on"):
        load(tmp_path).check_images()


Y, X = np.mgrid[:12, :16]


@pytest.mark.parametrize(
    ("opaque", "model"),
    [
        (Y > 0, "OPENCV"),
        (X + Y > 9, "OPENCV"),
        ((Y > 2) & (Y < 9), "OPENCV"),
        ((Y > 0) & (Y < 11) & (X > 0) & (X < 15), "OPENCV"),
        (np.hypot(X - 7.5, Y - 5.5) < 6, "OPENCV_FISHEYE"),
    ],
    ids=["strip", "corner", "letterbox", "rim", "circle"],
)
def test_transparency_that_trims_full_images_is_a_mask(tmp_path, opaque, model):
    photos = [np.dstack([photo, np.uint8(255) * opaque]) for photo in PHOTOS]
    scenes.nerfstudio(tmp_path / "a", photos=photos, camera_model=model)
    assert load(tmp_path / "a").space == load(scenes.nerfstudio(tmp_path / "b")).space
    assert (kept(tmp_path / "a") == opaque).all()
    assert load(tmp_path / "a", scene_kind="bounded").views("train").keep is None


def test_the_space_around_a_cut_out_subject_is_never_masked(tmp_path):
    alpha = np.uint8(255) * (np.hypot(X - 7.5, Y - 5.5) < 5)
    scenes.blender(tmp_path, photos=[np.dstack([photo, alpha]) for photo in PHOTOS])
    save_photos(tmp_path, [alpha] * 9, "masks/r_{}.png")
    scene = load(tmp_path, scene_kind="unbounded")
    assert scene.views("train").keep is None and "not used" in scene.warnings[0]
