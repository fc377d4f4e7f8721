"""Every layout gives the same scene, and each one's own faults are handled."""

import json
import shutil
import struct

import numpy as np
import pytest

from ddnerf_jax.cameras.camera import Lens
from ddnerf_jax.data.layouts import LAYOUTS
from ddnerf_jax.errors import UserError
from tests.data import scenes
from tests.data.scenes import PHOTOS, POINTS, POSES, TRAIN, assert_same, edit, load


@pytest.mark.parametrize("writer", [*LAYOUTS, "colmap_text"])
def test_every_layout_gives_the_cameras_and_pixels_written(tmp_path, writer):
    scene = load(getattr(scenes, writer)(tmp_path), scene_kind="bounded")
    assert (scene.layout, scene.warnings) == (writer.removesuffix("_text"), [])
    assert scene.splits == ("train", "test")
    scene.check_images()
    for split, members in scenes.SPLITS.items():
        views = scene.views(split)
        np.testing.assert_allclose(views.cameras.camtoworld, POSES[members], atol=1e-5)
        np.testing.assert_allclose(views.cameras.intrinsics, [[20, 20, 8, 6]] * len(members))
        np.testing.assert_allclose(views.image(1, 1.0), PHOTOS[members[1]] / 255, atol=1e-6)


def test_a_wrong_loader_names_the_key(tmp_path):
    scenes.blender(tmp_path)
    with pytest.raises(UserError, match="Config.dataset_loader is 'blendr'.*blender"):
        load(tmp_path, dataset_loader="blendr")
    with pytest.raises(UserError, match="Config.dataset_loader is 'llff'.*holds a blender scene"):
        load(tmp_path, dataset_loader="llff")


def test_a_folder_above_or_below_the_scene_points_to_it(tmp_path):
    scene = scenes.blender(tmp_path / "lego")
    for wrong in (tmp_path, scene / "train", scene / "transforms_train.json"):
        with pytest.raises(
            UserError, match="(?s)Looked for.*poses_bounds.*Found a scene in .*lego:"
        ):
            load(wrong)
    with pytest.raises(UserError, match="does not exist"):
        load(tmp_path / "logo")


def test_listed_splits_are_followed(tmp_path):
    scene = load(scenes.nerfstudio(tmp_path, test_filenames=["./images/3.png"]))
    assert scene.views("test").names == ["3.png"] and scene.count("train") == 8
    names = {"train_filenames": ["images/1.png"], "test_filenames": ["images/2.png"]}
    scene = load(scenes.nerfstudio(tmp_path, **names, val_filenames=["images/2.png"]))
    assert [scene.views(split).names for split in scene.splits] == [["1.png"], ["2.png"], ["2.png"]]


def test_a_frames_own_camera_wins(tmp_path):
    own = {"fl_x": 30, "fl_y": 31, "cx": 7, "cy": 5, "k1": 0.1, "camera_model": "OPENCV_FISHEYE"}
    scenes.nerfstudio(tmp_path, p1=0.01)
    edit(tmp_path / "transforms.json", lambda document: document["frames"][8].update(own))
    cameras = load(tmp_path).cameras("test")
    assert cameras.intrinsics.tolist() == [[20, 20, 8, 6], [30, 31, 7, 5]]
    assert cameras.lens.tolist() == [Lens.PERSPECTIVE, Lens.FISHEYE]
    np.testing.assert_allclose(cameras.distortion[:, [0, 4]], [[0, 0.01], [0.1, 0.01]])


def test_unknown_camera_models_are_refused_by_name(tmp_path):
    with pytest.raises(UserError, match="transforms.json.*FISHEYE624"):
        load(scenes.nerfstudio(tmp_path / "a", camera_model="FISHEYE624"))
    with pytest.raises(UserError, match="cameras.txt.*FOV"):
        load(scenes.colmap_text(tmp_path / "b", "FOV 16 12 20 20 8 6 0.1"))
    file = scenes.colmap(tmp_path / "c") / "sparse/0/cameras.bin"
    file.write_bytes(struct.pack("<QIiQQ12d", 1, 5, 10, 16, 12, *[1] * 12))
    with pytest.raises(UserError, match="cameras.bin.*THIN_PRISM_FISHEYE"):
        load(tmp_path / "c")


@pytest.mark.parametrize(
    ("camera", "terms", "lens"),
    [
        ("SIMPLE_RADIAL 16 12 20 8 6 1", [1, 0, 0, 0, 0, 0, 0, 0, 0], 0),
        ("OPENCV 16 12 20 20 8 6 1 2 3 4", [1, 2, 0, 0, 3, 4, 0, 0, 0], 0),
        ("OPENCV_FISHEYE 16 12 20 20 8 6 1 2 3 4", [1, 2, 3, 4, 0, 0, 0, 0, 0], 1),
        ("FULL_OPENCV 16 12 20 20 8 6 1 2 3 4 5 6 7 8", [1, 2, 5, 0, 3, 4, 6, 7, 8], 0),
    ],
)
def test_colmaps_camera_models(tmp_path, camera, terms, lens):
    cameras = load(scenes.colmap_text(tmp_path, camera)).cameras("test")
    assert cameras.intrinsics[0].tolist() == [20, 20, 8, 6]
    assert (cameras.distortion[0].tolist(), cameras.lens[0]) == (terms, lens)


@pytest.mark.parametrize("features", [True, False])
def test_colmaps_bounds_come_from_its_points(tmp_path, features):
    space = load(scenes.colmap_text(tmp_path, features=features), scene_kind="bounded").space
    depths = ((POSES[:, None, :, 3] - POINTS) * POSES[:, None, :, 2]).sum(-1)
    assert (space.near, space.far) == pytest.approx((depths.min(), depths.max()), abs=0.1)


def test_the_largest_colmap_model_is_used(tmp_path):
    scenes.colmap(tmp_path, "sparse/0", count=2)
    scene = load(scenes.colmap(tmp_path, "sparse/1"))
    assert scene.count("train") == 7 and "sparse/1" in scene.warnings[0]


@pytest.mark.parametrize("name", ["cameras.bin", "images.bin"])
@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda data: data[:-5], lambda data: b"\x7f" * 8 + data[8:]]
)
def test_a_damaged_colmap_model_is_refused(tmp_path, name, damage):
    file = scenes.colmap(tmp_path) / "sparse/0" / name
    file.write_bytes(damage(file.read_bytes()))
    with pytest.raises(UserError, match=f"{name} is cut off or damaged"):
        load(tmp_path)


def test_an_empty_or_cut_off_text_model_is_refused(tmp_path):
    file = scenes.colmap_text(tmp_path) / "sparse/images.txt"
    file.write_text(file.read_text()[:60])
    with pytest.raises(UserError, match="images.txt, line 2, is cut off"):
        load(tmp_path)
    file.write_text("# Image list\n")
    with pytest.raises(UserError, match="images.txt is empty"):
        load(tmp_path)


def test_llff_with_an_unposed_photo_needs_its_colmap_model(tmp_path):
    scenes.save(scenes.llff(tmp_path / "a") / "images/3b.png", PHOTOS[0])
    with pytest.raises(UserError, match="9 poses but images/ has 10 images"):
        load(tmp_path / "a")
    scene = load(scenes.colmap(tmp_path / "a"))
    assert scene.layout == "colmap" and "did not register" in scene.warnings[1]
    assert_same(scene, load(scenes.llff(tmp_path / "b")))


def test_numpy_files_are_never_unpickled_or_overtrusted(tmp_path):
    file = scenes.llff(tmp_path) / "poses_bounds.npy"
    file.write_bytes(file.read_bytes().replace(b"(9, 17), }" + b" " * 9, b"(9000000000, 17), }"))
    with pytest.raises(UserError, match="poses_bounds.npy.*cut off"):
        load(tmp_path)
    np.save(file, np.array([{}]))
    with pytest.raises(UserError, match="poses_bounds.npy.*not numbers"):
        load(tmp_path)
    np.save(file, np.ones((9, 15)))
    with pytest.raises(UserError, match="N×17"):
        load(tmp_path)


def test_nerfpp_pairs_by_order_or_name_and_has_a_path(tmp_path):
    clean, folder = load(scenes.nerfpp(tmp_path / "a")), scenes.nerfpp(tmp_path / "b")
    np.testing.assert_allclose(
        clean.space.cameras_to_user(clean.rig.path).camtoworld, POSES[3:6], atol=1e-5
    )
    assert load(folder, factor=2).rig.path.intrinsics[0].tolist() == [10, 10, 4, 3]
    scenes.save(folder / "test/rgb/4.png", PHOTOS[4])
    for i in TRAIN:
        (folder / f"train/rgb/{i}.png").rename(folder / f"train/rgb/photo{i}.png")
    assert_same(load(folder), clean)
    (folder / "train/rgb/photo3.png").unlink()
    with pytest.raises(UserError, match="rgb has 6 files for the 7"):
        load(folder)


def test_nerfpp_photos_reduced_without_their_intrinsics(tmp_path):
    for file in scenes.nerfpp(tmp_path).glob("*/intrinsics/*"):
        scenes.save_numbers(file, scenes.CALIBRATION * [[4], [4], [1], [1]])
    assert load(tmp_path).cameras("test").intrinsics[0].tolist() == [20, 20, 8, 6]


@pytest.mark.parametrize(
    "text", ["20 0 8\n0 20 6\n0 0 1", "20 8 6 0.\n0. 0. 0.\n0.\n1.\n12 16", "20, 8, 6, 0\r\n"]
)
def test_nsvfs_forms_of_intrinsics(tmp_path, text):
    (scenes.nsvf(tmp_path) / "intrinsics.txt").write_text(text)
    assert load(tmp_path).cameras("test").intrinsics[0].tolist() == [20, 20, 8, 6]


def test_nsvfs_third_split_and_path(tmp_path):
    scenes.nsvf(tmp_path)
    for name in ("pose/{}_8.txt", "rgb/{}_8.png"):
        shutil.move(tmp_path / name.format(1), tmp_path / name.format(2))
    scenes.save_numbers(tmp_path / "test_traj.txt", np.vstack(list(map(scenes.opencv, POSES))))
    scene = load(tmp_path, scene_kind="bounded")
    assert (scene.views("val").names, scene.views("test").names) == (["1_0.png"], ["2_8.png"])
    np.testing.assert_allclose(scene.rig.path.camtoworld, POSES, atol=1e-5)


def test_the_usual_tiny_file_trains_on_its_first_hundred(tmp_path):
    poses, file = np.resize(POSES, (106, 3, 4)), tmp_path / "tiny.npz"
    np.savez(file, images=np.zeros((106, 4, 4, 3)), poses=poses, focal=5)
    assert (load(file).count("train"), load(file).count("test")) == (100, 6)
    np.savez(file, poses=poses)
    with pytest.raises(UserError, match="tiny.npz has no array 'images'"):
        load(file)


def test_multiscale_lists_must_be_parallel(tmp_path):
    file = scenes.multicam(tmp_path) / "metadata.json"
    edit(file, lambda document: document["train"]["width"].pop())
    with pytest.raises(UserError, match="metadata.json: train needs a list 'width'"):
        load(tmp_path)


@pytest.mark.parametrize(
    ("files", "seen"),
    [
        (["metadata.json", "rgb/0.jpg"], "Record3D"),
        (["metadata.json", "dataset.json", "scene.json"], "Nerfies"),
        (["keyframes/corrected_cameras/0.json"], "Polycam"),
        (["cameras_sphere.npz"], "NeuS"),
        (["metadata.json"], "another program's"),
    ],
)
def test_other_programs_layouts_are_named(tmp_path, files, seen):
    for name in files:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(json.dumps({"poses": []}))
    with pytest.raises(UserError, match=f"(?s){seen}.*not read.*transforms.json.*poses_bounds"):
        load(tmp_path)
