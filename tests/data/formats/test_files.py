"""An untidy scene equals the clean one, and a broken one is refused with its cause."""

import json
import re
import shutil
import unicodedata

import numpy as np
import pytest

from ddnerf_jax import text
from ddnerf_jax.data.formats import capture
from ddnerf_jax.errors import UserError
from tests.data import scenes
from tests.data.scenes import PHOTOS, assert_same, edit, load

HALVES = PHOTOS[:, ::2, ::2]


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    return load(scenes.nerfstudio(tmp_path_factory.mktemp("clean")))


def relist(folder, spelling):
    def change(document):
        for i, frame in enumerate(document["frames"]):
            frame["file_path"] = spelling.format(i)

    edit(folder / "transforms.json", change)


@pytest.mark.parametrize(
    "spelling",
    [
        "./images/{}",
        "Images/{}.PNG",
        "images/{}.jpg",
        ".\\images\\{}.png",
        "C:\\Users\\Zoë\\my scene\\images\\{}.png",
        "/home/someone/scene/images/{}.png",
        "/content/frames/{}.png",
        "../old/images/{}.png",
    ],
)
def test_other_spellings_of_paths(tmp_path, clean, spelling):
    relist(scenes.nerfstudio(tmp_path), spelling)
    assert_same(load(tmp_path), clean)


def test_spaces_and_accents_however_they_are_stored(tmp_path, clean):
    folder = scenes.nerfstudio(tmp_path / "ma scène")
    shutil.rmtree(folder / "images")
    scenes.save_photos(folder / "images", name=unicodedata.normalize("NFD", "é 写真 v1.{}.PNG"))
    relist(folder, "images/é 写真 v1.{}")
    assert_same(load(folder), clean)


@pytest.mark.parametrize("writer", ["nerfstudio", "colmap_text", "nerfpp", "nsvf", "multicam"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
def test_other_encodings_and_line_ends(tmp_path, clean, writer, encoding):
    getattr(scenes, writer)(tmp_path)
    for file in [*tmp_path.rglob("*.txt"), *tmp_path.glob("*.json")]:
        file.write_bytes((file.read_text() + "\n\n").replace("\n", "\r\n").encode(encoding))
    assert_same(load(tmp_path), clean)


def test_numbers_written_as_strings(tmp_path, clean):
    file = scenes.nerfstudio(tmp_path) / "transforms.json"
    file.write_text(json.dumps(json.loads(file.read_text(), parse_float=str, parse_int=str)))
    assert_same(load(tmp_path), clean)


@pytest.mark.parametrize("writer", ["llff", "colmap", "nerfpp", "nsvf", "tiny"])
def test_litter_is_ignored_and_the_folder_is_only_read(tmp_path, clean, writer):
    getattr(scenes, writer)(tmp_path)
    folders = [tmp_path, *(path for path in tmp_path.rglob("*") if path.is_dir())]
    for folder in folders:
        for name in (".DS_Store", "._0.png", "._0.txt", "._scene.npz", "Thumbs.db"):
            (folder / name).write_bytes(b"\0\5")
        folder.chmod(0o555)
    before = sorted(tmp_path.rglob("*"))
    try:
        scene = load(tmp_path)
        assert_same(scene, clean)
        assert not scene.warnings and load(tmp_path, factor=2).views("train").names
        assert sorted(tmp_path.rglob("*")) == before
    finally:
        for folder in folders:
            folder.chmod(0o755)


@pytest.mark.parametrize(
    "writer", ["blender", "nerfstudio", "colmap", "nerfpp", "nsvf", "multicam"]
)
def test_absent_photos_give_one_warning(tmp_path, writer):
    for photo in list(getattr(scenes, writer)(tmp_path).rglob("*[34].png")):
        photo.unlink()
    scene = load(tmp_path)
    assert scene.count("train") + scene.count("test") == 7
    assert len(scene.warnings) == 1 and "Skipping 2 images" in scene.warnings[0]
    for photo in list(tmp_path.rglob("*.png")):
        photo.unlink()
    with pytest.raises(UserError, match="leads to no images"):
        load(tmp_path)


@pytest.mark.parametrize("writer", ["nerfstudio", "llff", "colmap"])
@pytest.mark.parametrize("name", ["{}.png", "{}.BMP", "image00{}.png"])
def test_reduced_copies_are_used_as_they_are(tmp_path, writer, name):
    scenes.save_photos(getattr(scenes, writer)(tmp_path) / "images_2", HALVES, name)
    views = load(tmp_path, factor=2).views("test")
    np.testing.assert_array_equal(views.pixels, HALVES[scenes.TEST].reshape(-1, 3))
    assert views.cameras.intrinsics[0].tolist() == [10, 10, 4, 3]
    quarter = HALVES[0].reshape(3, 2, 4, 2, 3).mean((1, 3)) / 255
    np.testing.assert_allclose(
        load(tmp_path, factor=4).views("test").image(0, 0), quarter, atol=2e-3
    )
    assert load(tmp_path).cameras("test").size[0].tolist() == [16, 12]


@pytest.mark.parametrize(
    ("writer", "name"), [("nerfstudio", "{}.png"), ("llff", "a{}.png"), ("colmap", "a{}.png")]
)
def test_only_reduced_copies(tmp_path, writer, name):
    scenes.save_photos(getattr(scenes, writer)(tmp_path) / "images_2", HALVES, name)
    expected = load(tmp_path, factor=2)
    shutil.rmtree(tmp_path / "images")
    assert_same(load(tmp_path, factor=2), expected)
    assert_same(scene := load(tmp_path), expected)
    assert "asks for 16×12" in scene.warnings[-1]


def test_missing_splits(tmp_path):
    (scenes.blender(tmp_path) / "transforms_test.json").rename(tmp_path / "transforms_val.json")
    assert load(tmp_path).views("test").names == ["r_0", "r_8"]
    (tmp_path / "transforms_val.json").unlink()
    scene = load(tmp_path, llffhold=4)
    assert scene.views("test").names == ["r_1", "r_5"] and scene.count("train") == 5
    assert "no test split" in scene.warnings[0]
    with pytest.raises(UserError, match="no 'val' split"):
        scene.views("val")
    with pytest.raises(UserError, match="Config.llffhold = 1"):
        load(tmp_path, llffhold=1)


def test_the_fingerprint_follows_the_cameras_and_not_the_folder(tmp_path, clean):
    assert load(scenes.nerfstudio(tmp_path), factor=2).fingerprint == clean.fingerprint
    assert load(scenes.nerfstudio(tmp_path, scenes.POSES[::-1])).fingerprint != clean.fingerprint


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "not valid JSON"),
        (b'{"frames": [}', "not valid JSON.*line 1"),
        (b"[]", 'no list of "frames"'),
        (b'{"frames": [{}]}', "frame 0, has no file_path"),
        (b'{\n"a": "caf\xe9"}', "line 2, is not UTF-8"),
        (b"[" * 100_000, "nested more than 64"),
    ],
    ids=range(6),
)
def test_broken_json(tmp_path, content, message):
    (tmp_path / "transforms.json").write_bytes(content)
    with pytest.raises(UserError, match=f"transforms.json.*{message}"):
        load(tmp_path)


def test_brackets_in_strings_are_not_nesting(tmp_path):
    (tmp_path / "a.json").write_text(json.dumps(['\\"' + "[" * 100]))
    assert text.read_json(tmp_path / "a.json") == ['\\"' + "[" * 100]


def test_limits_on_file_size_and_image_count(tmp_path, monkeypatch):
    scenes.nerfstudio(tmp_path)
    monkeypatch.setattr(capture, "MAX_IMAGES", 8)
    with pytest.raises(UserError, match="9 images, over the limit of 8"):
        load(tmp_path)
    monkeypatch.setattr(text, "MAX_JSON_BYTES", 100)
    with pytest.raises(UserError, match="transforms.json is larger than the limit"):
        load(tmp_path)


def test_decimal_commas_are_not_guessed_at(tmp_path):
    (scenes.nsvf(tmp_path) / "intrinsics.txt").write_text("20,5 8,0 6,0 0")
    with pytest.raises(UserError, match="intrinsics.txt, line 1, should hold numbers"):
        load(tmp_path)


def test_another_cameras_folder_is_not_taken_for_reduced_copies(tmp_path):
    expected = load(scenes.nerfstudio(tmp_path / "a"), factor=2)
    folder = scenes.nerfstudio(tmp_path / "b")
    (folder / "images").rename(folder / "cam")
    relist(folder, "cam/{}.png")
    scenes.save_photos(folder / "cam_2", PHOTOS[::-1])
    assert_same(load(folder, factor=2), expected)


@pytest.mark.parametrize("prefix", ["./data/can/", "data\\images\\can\\", "can/"])
def test_paths_from_the_folder_where_the_converter_ran(tmp_path, clean, prefix):
    tests = [f"{prefix}images/{i}.png" for i in scenes.TEST]
    relist(scenes.nerfstudio(tmp_path, test_filenames=tests), prefix + "images/{}.png")
    mask = {"mask_path": prefix + "other/a.png"}
    edit(tmp_path / "transforms.json", lambda document: document["frames"][0].update(mask))
    scenes.save(tmp_path / "other/a.png", np.eye(12, 16, dtype=bool))
    assert_same(scene := load(tmp_path), clean)
    assert scene.views("test").mask(0).sum() == 12


def test_colmap_names_from_above_the_images(tmp_path, clean):
    file = scenes.colmap_text(tmp_path) / "sparse/images.txt"
    file.write_text(re.sub(r"(\d\.png)", r"data/can/frames/\1", file.read_text()))
    assert_same(load(tmp_path), clean)


def test_an_absent_image_is_not_replaced_by_another_of_its_name(tmp_path):
    file = scenes.nerfstudio(tmp_path) / "transforms.json"
    edit(file, lambda document: document["frames"][3].update(file_path="right/images/4.png"))
    assert "absent: right/images/4.png" in load(tmp_path).warnings[0]


@pytest.mark.parametrize("writer", ["blender", "nerfstudio", "colmap", "llff", "nerfpp", "nsvf"])
def test_exr_images_are_refused_as_such(tmp_path, writer):
    for image in list(getattr(scenes, writer)(tmp_path).rglob("*.png")):
        image.rename(image.with_suffix(".exr"))
    with pytest.raises(UserError, match="9 images are EXR files.*Convert them") as refusal:
        load(tmp_path)
    assert "are absent" not in str(refusal.value)


def test_listed_exr_images_load_once_converted(tmp_path, clean):
    relist(scenes.nerfstudio(tmp_path), "images/{}.exr")
    (tmp_path / "images/0.exr").touch()
    assert_same(load(tmp_path), clean)
