"""Cameras that pass over a surface, as a mapping drone does."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter, map_coordinates

from ddnerf_jax.cameras.poses import oriented
from tests.cameras.rigs import moved
from tests.data import scenes
from tests.data.scenes import load

GROUND = gaussian_filter(np.random.default_rng(0).normal(size=(400, 400)), 2)
LENS = {"fl_x": 40, "fl_y": 40, "cx": 24, "cy": 18, "w": 48, "h": 36}


def flight(columns=5, rows=4, step=30.0, turning=False):
    """Poses 60 above the plane z = 0, and the points of it that their pixels show."""
    i, j = np.indices((columns, rows)).reshape(2, -1)
    ahead = np.outer(np.where(turning & (i % 2 == 1), -1, 1), [0, 1, 0])
    poses = oriented([0, 0, 1], ahead, np.stack([step * i, step * j, 60 + 0 * i], -1))
    y, x = np.mgrid[:36, :48] + 0.5
    local = np.stack([(x - 24) / 40, (18 - y) / 40, -np.ones_like(x)], -1)
    return poses, poses[:, None, None, :, 3] + 60 * np.einsum(
        "nij,hwj->nhwi", poses[..., :3], local
    )


def photographs(points):
    shade = map_coordinates(GROUND, np.moveaxis(points[..., :2] + 60, -1, 0), order=1)
    return np.stack([(128 + 300 * shade).clip(0, 255).astype(np.uint8)] * 3, -1)


def assert_framed(space, points, depth):
    assert (space.kind, space.ndc) == ("unbounded", None)
    inside = space.points_from_user(points)
    assert 0.4 < np.abs(inside).max() < 0.52
    assert depth / 5 < space.near / space.scale < depth < space.far / space.scale < 5 * depth


@pytest.mark.parametrize(
    "pattern", [{}, {"turning": True}, {"columns": 60, "rows": 1, "step": 2.0}]
)
def test_the_depth_is_found_from_the_images_in_any_frame(tmp_path, pattern):
    poses, points = flight(**pattern)
    scene = load(scenes.nerfstudio(tmp_path, moved(poses), photographs(points), **LENS))
    ground = moved(oriented([0, 0, 1], [0, 1, 0], points.reshape(-1, 3)))[..., 3]
    assert_framed(scene.space, ground, 60_000)
    assert np.sqrt(scene.space.near * scene.space.far) / scene.space.scale == pytest.approx(
        6e4, 0.1
    )
    assert np.linalg.norm(scene.rig.poses[..., 3], axis=-1).max() < 1


def test_with_featureless_images_the_ground_is_at_zero(tmp_path):
    poses, points = flight()
    scenes.nerfstudio(tmp_path, poses, 0 * photographs(points), **LENS)
    scene = load(tmp_path)
    assert_framed(scene.space, points, 60)
    assert "taken to be 60 away" in scene.warnings[0]
    assert load(tmp_path, scene_kind="unbounded").space == scene.space
    assert "span more than one view" in load(tmp_path, scene_kind="forward_facing").warnings[0]


def test_stated_depths_are_used(tmp_path):
    poses, _ = flight(3, 3)
    poses[:, 2, 3] = 0
    file = scenes.llff(tmp_path, poses, (55, 62)) / "poses_bounds.npy"
    np.save(file, np.load(file) + np.outer(np.arange(9) / 9, np.arange(17) > 14))
    scene = load(tmp_path)
    assert_framed(scene.space, [(-24, -18, -60), (84, 78, -60)], 60)
    assert not scene.warnings


def test_cameras_within_one_view_are_forward_facing(tmp_path):
    poses, points = flight(3, 3, step=10.0)
    scene = load(scenes.nerfstudio(tmp_path, poses, photographs(points), **LENS))
    assert scene.space.kind == "forward_facing"
