"""The kind of scene, its bounds, and cameras that cannot be right."""

import numpy as np
import pytest

from ddnerf_jax.config import Config
from ddnerf_jax.data.scene import load_scene
from ddnerf_jax.data.summary import describe
from ddnerf_jax.errors import UserError
from tests.cameras.rigs import moved, ring, wall
from tests.data import scenes
from tests.data.scenes import PHOTOS, POSES, edit, load

PLAIN = np.full_like(PHOTOS, 255)
PLAIN[:, 3:9, 4:12] = PHOTOS[:, 3:9, 4:12]
CUT_OUT = np.concatenate([PHOTOS, np.where(PLAIN[..., :1] == 255, 0, 255).astype(np.uint8)], -1)
OPAQUE = np.concatenate([PHOTOS, np.full_like(PHOTOS[..., :1], 255)], -1)
WALK = wall()
WALK[:, 2, 3] = -np.arange(9)


@pytest.mark.parametrize(
    ("poses", "photos", "kind"),
    [
        (POSES, CUT_OUT, "bounded"),
        (POSES, PLAIN, "bounded"),
        (POSES, PHOTOS, "unbounded"),
        (POSES, OPAQUE, "unbounded"),
        (ring(degrees=120), PHOTOS, "unbounded"),
        (WALK, PHOTOS, "unbounded"),
        (wall(), PHOTOS, "forward_facing"),
    ],
)
def test_the_kind_is_detected_in_any_frame(tmp_path, poses, photos, kind):
    assert load(scenes.nerfstudio(tmp_path, moved(poses), photos)).space.kind == kind


def test_the_kind_can_be_overridden(tmp_path):
    scenes.llff(tmp_path, wall())
    assert load(tmp_path, near=0, far=1).space.ndc == pytest.approx((-2.5, -40 / 12))
    assert load(tmp_path, near=0, far=1).warnings == []
    assert load(tmp_path, spherify=True).space.kind == "unbounded"
    assert load(tmp_path, scene_kind="bounded").space.kind == "bounded"
    space = load(tmp_path, ndc=False).space
    assert (space.kind, space.ndc, space.far) == ("forward_facing", None, pytest.approx(4))


def test_ndc_is_refused_where_it_cannot_work(tmp_path):
    with pytest.raises(UserError, match="Config.scene_kind.*poses_bounds.npy look up to"):
        load(scenes.llff(tmp_path), scene_kind="forward_facing")
    with pytest.raises(UserError, match="past the plane where NDC begins"):
        load(scenes.llff(tmp_path, WALK, (2, 30)), scene_kind="forward_facing")


def test_whose_bounds_win(tmp_path):
    def bounds(folder, **bindings):
        scene = load(folder, scene_kind="bounded", **bindings)
        return pytest.approx((scene.space.near, scene.space.far)), len(scene.warnings)

    own = scenes.llff(tmp_path / "own", moved(POSES), (3000, 5000))
    assert bounds(own) == ((3, 5), 0)
    assert bounds(own, near=1000, far=7000) == ((3, 5), 1)
    assert bounds(own, near=1000, far=7000, use_scene_bounds=False) == ((1, 7), 0)
    assert bounds(own, use_scene_bounds=False) == ((2, 6), 0)
    none = scenes.blender(tmp_path / "none", moved(POSES))
    assert bounds(none) == ((2, 6), 0)
    assert bounds(none, near=1000, far=7000) == ((1, 7), 0)


@pytest.mark.parametrize("poses", [POSES, wall()])
@pytest.mark.parametrize("bounds", [(0, 1), (0.1, 100), (np.nan, 1), (6, 2)])
def test_bounds_that_mean_nothing_are_ignored(tmp_path, poses, bounds):
    scene = load(scenes.llff(tmp_path, moved(poses), bounds))
    assert "Ignoring the bounds" in scene.warnings[0]
    assert scene.space == load(tmp_path, use_scene_bounds=False).space


def test_a_stored_space_is_used_as_it_is(tmp_path):
    space = load(scenes.nerfstudio(tmp_path), scene_kind="bounded").space
    scene = load_scene(tmp_path, Config(), space)
    assert scene.space is space
    np.testing.assert_allclose(scene.cameras("test").camtoworld, POSES[scenes.TEST], atol=1e-6)


def test_cameras_with_opencvs_axes_are_refused(tmp_path):
    scenes.nerfstudio(tmp_path, POSES * [1, -1, -1, 1])
    with pytest.raises(UserError, match="transforms.json all look away from each other"):
        load(tmp_path)
    assert "look away" in load(tmp_path, scene_kind="unbounded").warnings[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transform_matrix": (POSES[3] * np.nan).tolist()}, "NaN"),
        ({"transform_matrix": (POSES[3] * [1, 0, 1, 1]).tolist()}, "singular"),
        ({"transform_matrix": (POSES[3] * [1, -1, 1, 1]).tolist()}, "mirror"),
        ({"transform_matrix": scenes.square(POSES[3]).T.tolist()}, "row by row"),
        ({"transform_matrix": [[1, 2], [3]]}, "should hold numbers"),
        ({"transform_matrix": None}, "should hold numbers"),
        ({"fl_x": 0}, "focal length 0"),
        ({"camera_angle_x": 40}, "radians"),
        ({"w": 1e12}, "has the size"),
    ],
)
def test_a_broken_camera_is_named(tmp_path, change, message):
    file = scenes.nerfstudio(tmp_path) / "transforms.json"
    edit(file, lambda document: document["frames"][3].update(change))
    with pytest.raises(UserError, match=f"transforms.json, frame 3 .images/3.png.*{message}"):
        load(tmp_path)


def test_a_scaled_camera_object_gives_the_same_rays(tmp_path):
    scaled = scenes.nerfstudio(tmp_path / "a", POSES * [0.01, 0.01, 0.01, 1])
    scenes.assert_same(load(scaled), load(scenes.nerfstudio(tmp_path / "b")))


@pytest.mark.parametrize(
    "poses", [ring(24), np.concatenate([wall() + [0, 0, 0, z / 9] for z in range(3)])]
)
@pytest.mark.parametrize("strays", [{5: 500}, {0: 40, 5: -300, 6: -301, 20: 1e6}])
def test_stray_cameras_are_set_aside(tmp_path, poses, strays):
    photos, wrong = np.resize(PHOTOS, (len(poses), 12, 16, 3)), poses.copy()
    wrong[list(strays), 0, 3] = list(strays.values())
    scene = load(scenes.nerfstudio(tmp_path / "a", wrong, photos))
    sound = np.delete(poses, list(strays), axis=0)
    expected = load(scenes.nerfstudio(tmp_path / "b", sound, photos[: len(sound)])).space
    assert scene.space.kind == expected.kind
    for field in ("near", "far", "scale", "centre"):
        assert getattr(scene.space, field) == pytest.approx(getattr(expected, field))
    assert set(scene.set_aside) == {f"images/{i}.png" for i in strays}
    assert scene.count("train") + scene.count("test") == len(sound)
    assert "5.png" in scene.warnings[0] and "Set aside images/" in describe(scene)


def test_a_stray_changes_neither_the_split_nor_the_fingerprint(tmp_path, monkeypatch):
    poses = POSES.copy()
    poses[5, 0, 3] = 500
    scene = load(scenes.nerfstudio(tmp_path, poses))
    monkeypatch.setattr("ddnerf_jax.data.scene.find_strays", lambda frames: [False] * len(frames))
    whole = load(tmp_path)
    assert (scene.count("train"), whole.count("train")) == (6, 7)
    assert scene.fingerprint == whole.fingerprint
    assert scene.views("test").names == whole.views("test").names


def test_a_camera_as_near_as_the_subject_is_no_stray(tmp_path):
    poses = wall()
    poses[4, 2, 3] = 5
    assert not load(scenes.llff(tmp_path, poses, (4, 30))).set_aside
