"""Real scenes, against mip-NeRF's own loader and COLMAP's own observations."""

import jax
import numpy as np
import pytest

from ddnerf_jax.cameras.paths import make_path
from ddnerf_jax.cameras.pixels import pixel_rays
from ddnerf_jax.cameras.poses import unit
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.data.formats.camera_paths import choose_path
from tests.data.scenes import load

cast = jax.jit(pixel_rays, static_argnums=1)


@pytest.fixture(scope="module")
def reference(shared):
    return np.load(shared / "reference/mipnerf_rays.npz")


@pytest.mark.parametrize(("name", "factor"), [("lego", 0), ("fern", 4)])
def test_rays_and_pixels_match_mipnerfs(shared, reference, name, factor):
    scene = load(shared / "data" / name, factor=factor)
    views = scene.views("test", [int(reference[f"{name}_image"])])
    x, y = reference[f"{name}_x"], reference[f"{name}_y"]
    rays = cast(views.cameras, scene.space, 0, x, y)
    np.testing.assert_allclose(rays.origins, reference[f"{name}_origins"], atol=1e-5)
    np.testing.assert_allclose(rays.directions, reference[f"{name}_directions"], atol=1e-5)
    np.testing.assert_allclose(rays.radii, reference[f"{name}_radii"], rtol=1e-3)
    np.testing.assert_allclose(views.image(0, 1)[y, x], reference[f"{name}_pixels"], atol=1e-6)


def test_ferns_poses_and_spiral_match_mipnerfs(shared, reference):
    scene = load(shared / "data/fern", factor=4)
    poses, spiral = scene.cameras("test"), make_path("auto", scene.rig, scene.space)
    np.testing.assert_allclose(poses.camtoworld, reference["fern_test_camtoworlds"], atol=1e-5)
    np.testing.assert_allclose(spiral.camtoworld, reference["fern_spiral_camtoworlds"], atol=1e-5)


def test_lego_is_the_same_in_nsvfs_layout(shared):
    lego, nsvf = load(shared / "data/lego"), load(shared / "data/lego_nsvf")
    assert lego.space == Space("bounded", 2.0, 6.0)
    y, x = np.mgrid[:800:47, :800:47]
    expected, rays = (cast(s.cameras("train").take(0), s.space, 0, x, y) for s in (lego, nsvf))
    for field, wanted in zip(rays[:4], expected[:4], strict=True):
        np.testing.assert_allclose(field, wanted, atol=1e-6)
    path, fps = choose_path(shared / "data/nerfstudio_camera_path.json", lego.rig, lego.space)
    assert (path.count, path.size[0].tolist(), fps) == (60, [1920, 1080], 30)


def test_beers_points_lie_on_the_rays_of_their_observations(shared):
    scene = load(shared / "data/beer", factor=4)
    seen = scene.observations()
    rays = cast(scene.rig.cameras, scene.space, seen.index, seen.x - 0.5, seen.y - 0.5)
    offsets = seen.points - rays.origins
    sines = np.linalg.norm(np.cross(unit(offsets), rays.viewdirs), axis=-1)
    miss = sines * scene.rig.cameras.intrinsics[seen.index, 0]
    print(f"{len(miss)} observations; mean error {seen.error.mean():.3f}, miss {miss.mean():.3f}")
    assert len(miss) > 10_000 and miss.mean() < 0.25 and seen.error.mean() < 0.25


@pytest.mark.parametrize(("name", "count"), [("truck", 226), ("beer", 62), ("fox", 43)])
def test_real_360_scenes_are_unbounded(shared, name, count):
    scene = load(shared / "data" / name)
    assert (scene.space.kind, scene.count("train")) == ("unbounded", count)
    assert 0.99 < np.linalg.norm(scene.rig.poses[..., 3], axis=-1).max() < 1
    assert scene.rig.poses[:, 2, 1].min() > 0.3  # Every camera is the right way up.
    assert 0 < scene.space.near < 1 < 2 < scene.space.far < 100
