"""Up, from how cameras are held, from EXIF and from `footage.json`."""

import json

import numpy as np
import pytest
from PIL import ExifTags, Image
from scipy.spatial.transform import Rotation

from ddnerf_jax.cameras.poses import oriented, up_direction
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.config import Config
from ddnerf_jax.data.scene import load_scene
from ddnerf_jax.errors import UserError

ROLLS = {1: 0, 3: 180, 6: -90, 8: 90}  # By EXIF orientation.
WORLD = Rotation.from_rotvec([0.9, -0.5, 0.3]).as_matrix()


def arc(degrees, pitch, orientation=1, count=12):
    around, down = np.radians(np.linspace(0, degrees, count)), np.radians(pitch)
    back = np.stack([np.cos(around), np.sin(around), np.full(count, np.tan(down))], -1)
    poses = oriented(back, (0, 0, 1), 4 * back)
    rolls = np.resize([ROLLS[each] for each in np.atleast_1d(orientation)], count)
    shake = Rotation.from_rotvec(np.random.default_rng(0).normal(0, 0.003, (count, 3)))
    poses[..., :3] @= (Rotation.from_euler("z", rolls[:, None], degrees=True) * shake).as_matrix()
    return WORLD @ poses


def degrees_off(up):
    return np.degrees(np.arccos(min(up @ WORLD[:, 2], 1)))


def write(folder, poses, orientation=1, **keys):
    frames, rng = [], np.random.default_rng(0)
    for i, (pose, tag) in enumerate(zip(poses, np.resize(orientation, len(poses)), strict=True)):
        exif = Image.Exif()
        exif[ExifTags.Base.Orientation] = int(tag)
        Image.fromarray(rng.integers(0, 255, (6, 8, 3), "u1")).save(folder / f"{i}.jpg", exif=exif)
        frames.append({"file_path": f"{i}.jpg", "transform_matrix": pose.tolist()})
    (folder / "transforms.json").write_text(json.dumps({"fl_x": 8, "frames": frames, **keys}))
    return load_scene(folder, Config()).space


@pytest.mark.parametrize("degrees", [60, 120, 180, 270, 360])
@pytest.mark.parametrize("pitch", [0, 20, 45, 70])
@pytest.mark.parametrize("orientation", [1, 6])
def test_the_level_axis_gives_up_for_any_arc_and_pitch(degrees, pitch, orientation):
    assert degrees_off(up_direction(arc(degrees, pitch, orientation))) < 3


def test_a_scan_that_tilts_up_and_down_a_facade_stays_upright():
    along, tilt = np.meshgrid(np.arange(6.0), [-0.4, 0, 0.7])
    back = np.stack([0 * tilt, np.ones_like(tilt), tilt - 0.1], -1).reshape(-1, 3)
    poses = oriented(back, (0, 0, 1), along.reshape(-1, 1) * [1, 0, 0])
    assert degrees_off(up_direction(WORLD @ poses)) < 3


@pytest.mark.parametrize("orientation", [3, 6, 8, (1, 6, 8)])
@pytest.mark.parametrize(("degrees", "pitch"), [(180, -25), (100, 0), (15, 0)])
def test_exif_says_which_side_is_the_top(tmp_path, orientation, degrees, pitch):
    space = write(tmp_path, arc(degrees, pitch, orientation), orientation)
    assert degrees_off(space.vertical @ np.array(space.rotation)) < 3


def test_a_stated_up_and_unit_are_kept_and_the_ground_is_not_forward_facing(tmp_path):
    places = np.array([(x, y, 40.0) for x in range(4) for y in range(3)])
    poses = WORLD @ oriented((0, 0, 1), (0, 1, 0), places)
    space = write(tmp_path, poses, metres=True, up=WORLD[:, 2].tolist())
    assert space.metric and space.kind == "unbounded" and degrees_off(space.rotation[2]) < 0.1
    assert Space.from_json(json.loads(json.dumps(space.to_json()))) == space
    assert "metric" not in write(tmp_path, poses).to_json()
    with pytest.raises(UserError, match="up should be a direction"):
        write(tmp_path, poses, metres=True, up=[0, 0, 0])
