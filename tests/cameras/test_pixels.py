import jax
import numpy as np
import pytest

from ddnerf_jax.cameras.camera import Lens, join_cameras, make_cameras, make_panoramas
from ddnerf_jax.cameras.normalise import forward_facing_space
from ddnerf_jax.cameras.pixels import pixel_rays
from ddnerf_jax.cameras.space import Space
from tests.cameras.rigs import cameras_at, moved, ring, wall

SPACE = Space("bounded", 2.0, 6.0)
Y, X = np.indices((12, 16))
cast = jax.jit(pixel_rays, static_argnums=1)


def project(directions, pose, intrinsics, terms, fisheye):
    """OpenCV's projection, as its documentation writes it."""
    x, y, z = np.moveaxis(directions @ pose[:, :3] * [1, -1, -1], -1, 0)
    k1, k2, k3, k4, p1, p2, d1, d2, d3 = terms
    shrink = np.arctan2(np.hypot(x, y), z) / np.hypot(x, y) if fisheye else 1 / z
    u, v = x * shrink, y * shrink
    r = np.hypot(u, v)
    radial = 1 + k1 * r**2 + k2 * r**4 + k3 * r**6 + k4 * r**8
    radial /= 1 + d1 * r**2 + d2 * r**4 + d3 * r**6
    fx, fy, cx, cy = intrinsics
    return (
        fx * (u * radial + 2 * p1 * u * v + p2 * (r**2 + 2 * u**2)) + cx,
        fy * (v * radial + p1 * (r**2 + 2 * v**2) + 2 * p2 * u * v) + cy,
    )


@pytest.mark.parametrize(
    ("focal", "terms", "lens"),
    [
        (14, [0] * 9, Lens.PERSPECTIVE),
        (14, [-0.2, 0.05, 0.01, 0, 0.01, -0.02, 0, 0, 0], Lens.PERSPECTIVE),
        (14, [0.3, 0.1, 0.01, 0, 0, 0, 0.2, 0.05, 0.01], Lens.PERSPECTIVE),
        (5, [0.03, -0.004, 0.001, 0.0001, 0, 0, 0, 0, 0], Lens.FISHEYE),  # Sees behind itself.
    ],
)
def test_rays_project_to_their_pixels_centres(focal, terms, lens):
    pose, intrinsics = ring()[2], (focal, 1.1 * focal, 7.2, 6.6)
    camera = make_cameras(pose, intrinsics, (16, 12), terms, lens)
    rays = cast(join_cameras([cameras_at(ring()[0]), camera]), SPACE, 1, X, Y)
    x, y = project(np.asarray(rays.directions), pose, intrinsics, terms, lens == Lens.FISHEYE)
    np.testing.assert_allclose(x, X + 0.5, atol=1e-3)
    np.testing.assert_allclose(y, Y + 0.5, atol=1e-3)
    np.testing.assert_allclose(rays.origins[3, 4], pose[:, 3], atol=1e-6)
    np.testing.assert_allclose(np.linalg.norm(rays.viewdirs, axis=-1), 1, atol=1e-6)


def test_a_pinhole_is_unchanged_by_other_lenses_in_its_set():
    pinhole = cameras_at(ring()[0])
    other = make_cameras(ring()[1], (5, 5, 8, 6), (16, 12), 0.01, Lens.FISHEYE)
    mixed = cast(join_cameras([pinhole, other]), SPACE, 0, X, Y)
    alone = cast(join_cameras([pinhole, pinhole]), SPACE, 0, X, Y)
    np.testing.assert_allclose(mixed.directions, alone.directions, atol=1e-6)
    np.testing.assert_allclose(alone.radii, 2 / 12**0.5 / 20, rtol=1e-4)
    assert alone.near.shape == alone.lossmult.shape == (12, 16, 1)


def test_distortion_with_no_inverse_gives_finite_rays():
    cameras = make_cameras(ring()[:2], (6, 6, 8, 6), (16, 12), [-0.9, *[0] * 8])
    assert all(np.isfinite(field).all() for field in cast(cameras, SPACE, 0, X, Y))


def test_a_panorama_covers_the_sphere():
    rays = cast(make_panoramas([np.eye(4)] * 2, 16, 12), SPACE, 0, X, Y)
    x, y, z = np.moveaxis(rays.directions, -1, 0)
    np.testing.assert_allclose(np.degrees(np.arctan2(x, -z)), (X + 0.5) * 22.5 - 180, atol=1e-3)
    np.testing.assert_allclose(np.degrees(np.arcsin(y)), 90 - (Y + 0.5) * 15, atol=1e-3)


def test_ndc_rays_and_depths_lead_to_the_same_points_as_the_users_rays():
    poses = wall()
    poses[0] = moved(poses[0], ring(40)[1, :, :3].T @ ring(40)[0, :, :3], 1, (0, 0, 0.2))
    user = cameras_at(moved(poses, shift=(1, 2, 3)))
    space = forward_facing_space(user, (3000, 9000), ndc=True)
    cameras = space.cameras_from_user(user)
    t = np.linspace(0, 0.9, X.size).reshape(X.shape)
    rays, plain = cast(cameras, space, 0, X, Y), cast(user, SPACE, 0, X, Y)
    depth = space.to_user_distance(t, cameras.take(0))
    points = space.points_from_user(plain.origins + depth[..., None] * plain.directions)
    x, y, z = np.moveaxis(points, -1, 0)
    projected = np.stack([space.ndc[0] * x / z, space.ndc[1] * y / z, 1 + 2 / z], -1)
    np.testing.assert_allclose(rays.origins + t[..., None] * rays.directions, projected, atol=1e-4)
    for far in (1.0, 1.5, np.nan, np.inf):
        depth = space.to_user_distance(np.full(X.shape, far), cameras.take(0))
        assert np.isfinite(depth).all() and depth.min() > 9000


def test_resizing_keeps_the_view_and_never_stretches_it():
    camera = make_cameras(np.eye(4), (20, 22, 7, 6), (16, 12))
    np.testing.assert_allclose(camera.resized(8, 6).intrinsics, [[10, 11, 3.5, 3]])
    np.testing.assert_allclose(camera.resized(64, 24).intrinsics, [[40, 44, 30, 12]])
    panorama = make_panoramas(np.eye(4), 16, 8).resized(10, 10)
    np.testing.assert_allclose(panorama.intrinsics, make_panoramas(np.eye(4), 10, 10).intrinsics)
