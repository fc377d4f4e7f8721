import json

import numpy as np
import pytest

from ddnerf_jax.cameras.camera import Lens
from ddnerf_jax.cameras.paths import Rig, make_path
from ddnerf_jax.cameras.poses import facing, oriented
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.errors import UserError
from tests.cameras.rigs import cameras_at, ring, wall

BOUNDED = Space("bounded", 2.0, 6.0)
UNBOUNDED = Space("unbounded", 0.1, 8.0)
FORWARD = Space("forward_facing", 0.0, 1.0, (-2.5, -3.3))


def rig_of(poses, path=None):
    cameras = cameras_at(poses).astype(np.float32)
    return Rig(cameras, cameras.camtoworld, (2.0, 6.0), path)


def steps(positions):
    return np.linalg.norm(np.diff(positions, axis=0), axis=-1)


def test_the_orbit_is_level_centred_and_seamless():
    poses = make_path("orbit", rig_of(ring()), BOUNDED).camtoworld
    assert len(poses) == 120
    np.testing.assert_allclose(facing(poses, np.zeros(3)), 1, atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(poses[..., 3], axis=-1), 4.03, rtol=1e-5)
    np.testing.assert_allclose(poses[:, 2, 0], 0, atol=1e-6)
    assert (poses[:, 2, 1] > 0).all()
    loop = steps(poses[[*range(120), 0], :, 3])
    np.testing.assert_allclose(loop, loop[0], rtol=1e-3)


def test_the_ellipse_fits_the_cameras():
    poses = ring(40)[::2]
    poses[:, 0, 3] *= 2
    x, y, z = make_path("ellipse", rig_of(poses), UNBOUNDED).camtoworld[..., 3].T
    np.testing.assert_allclose(np.hypot(x / 2, y), 4.03 * np.cos(0.3), rtol=1e-4)
    np.testing.assert_allclose(z, 4.03 * np.sin(0.3), rtol=1e-4)


@pytest.mark.parametrize("space", [BOUNDED, UNBOUNDED])
@pytest.mark.parametrize("degrees", [170, 250])
def test_the_default_path_stays_on_the_side_that_was_seen(space, degrees):
    seen = ring(30, degrees=degrees)
    positions = make_path("auto", rig_of(seen), space).camtoworld[..., 3]
    assert np.linalg.norm(positions[:, None] - seen[..., 3], axis=-1).min(1).max() < 0.8


def uneven_lap(count=80, degrees=360):
    """Cameras that are now near and now far, and aim above the centre."""
    azimuth = np.radians(np.linspace(0, degrees, count, endpoint=False))
    radius = 0.7 + 0.2 * np.cos(3 * azimuth)
    positions = np.stack([radius * np.cos(azimuth), radius * np.sin(azimuth), 0 * radius + 0.2], -1)
    return oriented(positions - [0, 0, 0.2], [0, 0, 1], positions)


@pytest.mark.parametrize("degrees", [200, 360])
def test_the_default_path_follows_cameras_that_an_ellipse_would_leave(degrees):
    lap = uneven_lap(degrees=degrees)
    strays = oriented([[1, 0.2, 1], [0, 1, 1]], [0, 0, 1], [[0.3, 0.06, 0.9], [0, 0.3, 0.9]])
    rig = rig_of(np.concatenate([strays, np.random.default_rng(0).permutation(lap)]))

    def distances(name):
        poses = make_path(name, rig, UNBOUNDED).camtoworld
        return poses, np.linalg.norm(poses[:, None, :, 3] - lap[..., 3], axis=-1)

    assert distances("ellipse")[1].min(1).max() > 0.15
    poses, apart = distances("auto")
    assert apart.min(1).max() < 0.06 and np.mean(apart.min(0) < 0.1) > 0.85
    alignment = (poses[..., 2] * lap[apart.argmin(1), :, 2]).sum(-1)
    assert alignment.min() > np.cos(np.radians(8))
    # It loops with no jump and no sharp corner.
    assert steps(np.diff(poses[[*range(120), 0, 1], :, 3], axis=0)).max() < 0.015


def test_the_default_path_is_the_ellipse_where_that_keeps_to_the_cameras():
    rig = rig_of(ring(40)[::2])
    auto, ellipse = (make_path(name, rig, UNBOUNDED).camtoworld for name in ("auto", "ellipse"))
    np.testing.assert_array_equal(auto, ellipse)


def test_the_path_through_shuffled_cameras_is_short_and_even():
    seen = ring(60)[::2]
    shuffled = np.random.default_rng(0).permutation(seen)
    positions = make_path("train", rig_of(shuffled), BOUNDED, 200).camtoworld[..., 3]
    assert np.linalg.norm(positions[:, None] - seen[..., 3], axis=-1).min(0).max() < 0.3
    assert steps(positions).sum() < 1.5 * steps(seen[..., 3]).sum()
    assert np.median(steps(positions)) > 0.95 * steps(positions).max()


@pytest.mark.parametrize(
    "name", ["auto", "orbit", "ellipse", "follow", "spiral", "train", "panorama"]
)
@pytest.mark.parametrize("poses", [ring(), ring()[:1], wall()])
@pytest.mark.parametrize("frames", [1, 7])
def test_every_path_gives_rigid_poses(name, poses, frames):
    axes = make_path(name, rig_of(poses), BOUNDED, frames).camtoworld[..., :3]
    np.testing.assert_allclose(axes @ axes.transpose(0, 2, 1), [np.eye(3)] * frames, atol=1e-5)
    np.testing.assert_allclose(np.linalg.det(axes), 1, atol=1e-5)


def test_a_panorama_is_one_level_camera():
    camera = make_path("panorama", rig_of(ring()), BOUNDED)
    assert camera.lens.tolist() == [Lens.EQUIRECTANGULAR] and camera.size.tolist() == [[32, 16]]
    np.testing.assert_allclose(camera.camtoworld[0, :, 1:3].T, [[0, 0, 1], [1, 0, 0]], atol=1e-6)


def test_the_data_sets_path_survives_json_and_is_resampled():
    rig = rig_of(ring(), cameras_at(ring(5, degrees=50)))
    rig = Rig.from_json(json.loads(json.dumps(rig.to_json())))
    poses = make_path("auto", rig, UNBOUNDED, 9).camtoworld
    np.testing.assert_allclose(poses[::2], ring(5, degrees=50), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "frames", "message"),
    [
        ("loop", None, "no camera path 'loop'"),
        ("dataset", None, "came with no camera path"),
        ("orbit", None, "forward-facing"),
        ("follow", None, "forward-facing"),
        ("panorama", None, "Config.ndc"),
        ("spiral", 0, "0 frames"),
    ],
)
def test_impossible_paths_are_refused(name, frames, message):
    with pytest.raises(UserError, match=message):
        make_path(name, rig_of(wall()), FORWARD, frames)
