"""Lens keys are honoured or named, and intrinsics end up in the image's pixels."""

import struct

import numpy as np
import pytest

from ddnerf_jax.cameras.camera import Lens
from ddnerf_jax.config import Config
from ddnerf_jax.data.scene import load_scene
from ddnerf_jax.errors import UserError
from tests.data import scenes
from tests.data.scenes import POINTS, POSES, edit, load

UNSIZED = {"w": None, "h": None}
UNFOCUSED = {"fl_x": None, "fl_y": None}


def test_distortion_params_shared_and_per_frame(tmp_path):
    file = scenes.nerfstudio(tmp_path, distortion_params=[1, 2, 3, 4, 5, 6]) / "transforms.json"
    edit(file, lambda document: document["frames"][2].update(distortion_params=[7, 0, 0, 0, 8, 0]))
    edit(file, lambda document: document["frames"][3].update(k1=9))
    terms = load(tmp_path).cameras("train").distortion[:3, :6].tolist()
    assert terms == [[1, 2, 3, 4, 5, 6], [7, 0, 0, 0, 8, 0], [9, 2, 3, 4, 5, 6]]
    with pytest.raises(UserError, match="distortion_params should list six"):
        load(scenes.nerfstudio(tmp_path, distortion_params=[1, 2, 3, 4]))


def test_latlong_is_a_panorama(tmp_path):
    file = scenes.nerfstudio(tmp_path, latlong=True) / "transforms.json"
    edit(file, lambda document: document["frames"][8].update(latlong="false"))
    assert load(tmp_path).cameras("test").lens.tolist() == [Lens.EQUIRECTANGULAR, Lens.PERSPECTIVE]


@pytest.mark.parametrize("key", ["equirectangular", "orthographic", "ftheta_p1"])
def test_other_lenses_are_refused_by_name_but_a_stored_run_goes_on(tmp_path, key):
    before = load(scenes.nerfstudio(tmp_path, **{key: False}))
    edit(tmp_path / "transforms.json", lambda document: document["frames"][4].update({key: 1}))
    with pytest.raises(UserError, match=f"transforms.json sets {key}"):
        load(tmp_path)
    resumed = load_scene(tmp_path, Config(), before.space)
    assert resumed.fingerprint == before.fingerprint and key in resumed.warnings[0]


def test_what_is_ignored_is_named(tmp_path):
    scenes.nerfstudio(tmp_path, rolling_shutter=[0, 0, 0.1], k5=0.1, k6=0, white_transparent=True)
    (tmp_path / "images/rays_0.dat").touch()
    names = [warning.split()[1].rstrip(":") for warning in load(tmp_path).warnings]
    assert names == ["rolling_shutter", "white_transparent", "k5", "rays_0.dat"]
    (scenes.nsvf(tmp_path / "b") / "intrinsics.txt").write_text("20 0.5 8\n0 20 6\n0 0 1")
    assert "skew of 0.5" in load(tmp_path / "b").warnings[0]


@pytest.mark.parametrize(
    "keys",
    [
        {"fl_x": 80, "fl_y": 80, "cx": 32, "cy": 24},
        {"fl_x": 40, "fl_y": 40, "cx": 16, "cy": 12} | UNSIZED,
        {"fl_x": 50, "fl_y": 50, "cx": 20, "cy": 15} | UNSIZED,
        {"camera_angle_x": 2 * np.arctan(0.4), "cx": 32, "cy": 24} | UNFOCUSED | UNSIZED,
        {"x_fov": np.degrees(2 * np.arctan(0.4))} | UNFOCUSED,
        {"fl_x": 1.25, "fl_y": 20 / 12, "cx": 0.5, "cy": 0.5},
        {"fl_x": 1.25, "fl_y": 1.25, "cx": 0.5, "cy": 0.375},
        {"fl_x": 1.25, "fl_y": None, "cx": 0.5, "cy": 0.5},
        {"cx": 0.5, "cy": 0.5},
    ],
)
def test_intrinsics_in_a_plain_other_unit_are_rescaled(tmp_path, keys):
    scene = load(scenes.nerfstudio(tmp_path, **keys))
    np.testing.assert_allclose(scene.cameras("test").intrinsics, [[20, 20, 8, 6]] * 2, rtol=1e-6)


@pytest.mark.parametrize("keys", [{"cx": 40}, {"cy": -3}, {"cx": 0, "cy": 0}, {"fl_x": 0.7}])
def test_intrinsics_that_cannot_be_right_are_refused(tmp_path, keys):
    with pytest.raises(UserError, match="transforms.json, the intrinsics of images/0.png"):
        load(scenes.nerfstudio(tmp_path, **keys))


def test_other_layouts_intrinsics_are_checked_too(tmp_path):
    scene = load(scenes.colmap_text(tmp_path / "a", "PINHOLE 16 12 60 60 24 18"))
    assert scene.cameras("test").intrinsics[0].tolist() == [20, 20, 8, 6]
    assert "rescaled" in scene.warnings[0]
    with pytest.raises(UserError, match="principal point .30, 6."):
        load(scenes.colmap_text(tmp_path / "b", "PINHOLE 16 12 20 20 30 6"))


def with_model(folder, model, *parameters):
    data = struct.pack(f"<QIiQQ{len(parameters)}d", 1, 5, model, 16, 12, *parameters)
    (scenes.colmap(folder) / "sparse/0/cameras.bin").write_bytes(data)
    return folder


def test_colmaps_panoramas_have_bounds_in_range(tmp_path):
    scene = load(with_model(tmp_path, 17, 16, 12))
    cameras = scene.cameras("test")
    assert cameras.lens[0] == Lens.EQUIRECTANGULAR
    np.testing.assert_allclose(cameras.intrinsics[0], [8 / np.pi, 12 / np.pi, 8, 6], rtol=1e-6)
    ranges = np.linalg.norm(POINTS - POSES[0, :, 3], axis=-1)
    assert scene.photos["test"][0].frame.bounds == pytest.approx(np.percentile(ranges, [0.5, 99.5]))


@pytest.mark.parametrize("model", [(14, 20, 8, 6), (15, 20, 20, 8, 6)])
def test_colmaps_ideal_fisheyes(tmp_path, model):
    cameras = load(with_model(tmp_path, *model)).cameras("test")
    assert (cameras.lens[0], cameras.intrinsics[0].tolist()) == (Lens.FISHEYE, [20, 20, 8, 6])


@pytest.mark.parametrize(
    ("model", "name"), [(12, "SIMPLE_DIVISION"), (13, "DIVISION"), (16, "EUCM")]
)
def test_colmaps_other_models_are_refused_by_name(tmp_path, model, name):
    with pytest.raises(UserError, match=f"model {name},"):
        load(with_model(tmp_path, model, 20, 8, 6, 0))
