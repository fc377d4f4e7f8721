import json

import numpy as np
import pytest

from ddnerf_jax.cameras import normalise
from ddnerf_jax.cameras.camera import make_cameras
from ddnerf_jax.cameras.poses import rotation_to_z, unit, up_direction
from ddnerf_jax.cameras.space import Space
from tests.cameras.rigs import TILT, cameras_at, moved, ring, wall


def test_blenders_frame_is_kept_exactly():
    assert normalise.bounded_space(cameras_at(ring()), None) == Space("bounded", 2.0, 6.0)


@pytest.mark.parametrize("degrees", [360, 120])
@pytest.mark.parametrize(
    ("fit", "distance"), [(normalise.bounded_space, 4.03), (normalise.unbounded_space, 0.999)]
)
def test_any_frame_is_centred_scaled_and_set_upright(fit, distance, degrees):
    poses = ring(degrees=degrees)
    user = cameras_at(moved(poses))
    space = fit(user, None)
    cameras = space.cameras_from_user(user)
    positions = cameras.camtoworld[..., 3]
    np.testing.assert_allclose(np.linalg.norm(positions, axis=-1), distance, rtol=1e-5)
    np.testing.assert_allclose(positions[:, 2], poses[:, 2, 3] * distance / 4.03, atol=1e-5)
    assert 0 < space.near < distance < space.far < np.inf and space.far > 2
    np.testing.assert_allclose(
        space.cameras_to_user(cameras).camtoworld, user.camtoworld, atol=1e-2
    )
    depth = space.to_user_distance(np.full((12, 16), distance), cameras.take(0))
    np.testing.assert_allclose(depth, 4030, rtol=1e-5)
    restored = Space.from_json(json.loads(json.dumps(space.to_json())))
    assert restored == space and hash(restored) == hash(space)


def test_up_is_found_for_photos_stored_on_their_sides():
    sideways = ring()[..., [1, 0, 2, 3]] * [1, -1, 1, 1]
    np.testing.assert_allclose(up_direction(moved(sideways)), TILT[:, 2], atol=1e-9)


@pytest.mark.parametrize("up", [(0, 0, 1), (0, 0, -1), (1e-4, 0, -1), (1, 2, -3)])
def test_rotation_to_z(up):
    rotation = rotation_to_z(unit(up))
    np.testing.assert_allclose(rotation @ unit(up), [0, 0, 1], atol=1e-9)
    assert np.linalg.det(rotation) == pytest.approx(1)


def test_a_wide_lens_gets_bounds_that_hold_all_it_frames():
    space = normalise.bounded_space(make_cameras(ring(), (6, 6, 6, 6), (12, 12)), None)
    assert space.near < 4.03 * (1 - 0.5**0.5) + 0.05 and space.far > 4.03 * (1 + 0.5**0.5) - 0.05


def test_forward_facing_cameras_are_put_in_their_average_pose():
    user = cameras_at(moved(wall()))
    space = normalise.forward_facing_space(user, (2000, 8000), ndc=False)
    expected = wall() * [1, 1, 1, 1 / 1.5]
    np.testing.assert_allclose(space.cameras_from_user(user).camtoworld, expected, atol=1e-5)
    assert (space.ndc, space.near, space.far) == (None, pytest.approx(1.2), pytest.approx(16 / 3))


@pytest.mark.parametrize("fit", [normalise.bounded_space, normalise.unbounded_space])
@pytest.mark.parametrize("poses", [ring()[:1], wall(), ring() * [1, 1, 1, 0]])
def test_cameras_with_no_common_subject_still_get_a_frame(fit, poses):
    space = fit(cameras_at(poses), None)
    assert 0 < space.near < space.far < np.inf
    assert np.isfinite(space.cameras_from_user(cameras_at(poses)).camtoworld).all()
