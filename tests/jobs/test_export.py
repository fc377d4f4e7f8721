"""Export, from a run whose renders are exact: those of a ball."""

import types

import numpy as np
import pytest
import trimesh
from scipy.spatial.transform import Rotation

from ddnerf_jax.cameras.camera import make_cameras
from ddnerf_jax.cameras.paths import Rig
from ddnerf_jax.cameras.poses import oriented
from ddnerf_jax.cameras.space import Space, frozen
from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs.export import export, extract_mesh
from ddnerf_jax.outputs.surfaces.depth_views import DepthView
from ddnerf_jax.synthetic.shapes import Sphere
from ddnerf_jax.synthetic.views import spiral_poses
from ddnerf_jax.training.renderer import Rendering
from tests.jobs.running import ROOT

SCALE, COLOR = 0.05, np.array([0.8, 0.4, 0.2])


def ball_run(kind="bounded"):
    """The run and the centre of its ball, of radius 20 to the user. One view sees a floater."""
    centre, poses = np.zeros(3), np.array(spiral_poses(14, -70, 70, 0))
    if kind == "forward_facing":
        centre = np.array([0, 0, -4.0])
        poses = oriented((0, 0, 1), (0, 1, 0), poses[:, :3, 3] * [0.1, 0.1, 0])
    turn = frozen(Rotation.from_rotvec([1, 2, 3]).as_matrix())
    space = Space(kind, 2, 6, None, turn, (300, -20, 5), SCALE)
    cameras = make_cameras(poses, (40, 40, 16, 16), (32, 32)).astype(np.float32)

    def render(camera, median):
        view = DepthView(camera, np.ones(camera.size[0, ::-1]), None)
        directions = (view.points() - view.origin).reshape(-1, 3).T
        depth, _ = Sphere(1).span((view.origin - centre)[:, None], directions)
        depth = depth.reshape(view.depth.shape)
        if np.allclose(view.origin, poses[0, :3, 3]):
            depth[20:26, 20:26] = 2.6
        acc, distance = 0.8 * np.isfinite(depth), np.nan_to_num(depth, nan=6) / SCALE
        return Rendering(1 - acc[..., None] * (1 - COLOR), distance, acc, distance)

    plain = types.SimpleNamespace
    settings = plain(method=plain(timed=False), config=plain(background=1.0))
    rig, train_dir = Rig(cameras, poses, (2, 6)), ROOT / "tests/fixtures/run_v1"
    run = plain(space=space, rig=rig, render=render, settings=settings, step=1, train_dir=train_dir)
    return run, space.points_to_user(centre)


@pytest.mark.parametrize("kind", ["bounded", "forward_facing", "unbounded"])
def test_the_mesh_is_the_ball_in_the_users_frame_and_faces_outward(kind):
    run, centre = ball_run(kind)
    mesh = extract_mesh(run, 48)
    outward = (mesh.vertices - centre) * SCALE
    errors = np.abs(np.linalg.norm(outward, axis=-1) - 1)
    assert errors.mean() < 0.02 and errors.max() < 0.3
    assert (mesh.normals() * outward).sum(-1).mean() > 0.9
    np.testing.assert_allclose(np.median(mesh.colors, axis=0), COLOR, atol=1e-3)
    if kind != "forward_facing":
        assert trimesh.Trimesh(mesh.vertices, mesh.faces).area == pytest.approx(1600 * np.pi, 0.1)


def test_a_crop_is_in_the_users_frame():
    run, centre = ball_run()
    low, high = centre + [-30, -30, 8], centre + 30
    vertices = extract_mesh(run, 32, [*low, *high]).vertices - centre
    assert 8 <= vertices[:, 2].min() < 10 and vertices[:, 2].max() == pytest.approx(20, abs=1)
    with pytest.raises(UserError, match="no surface inside --crop"):
        extract_mesh(run, 32, [*high, *(high + 5)])
    with pytest.raises(UserError, match="no box"):
        extract_mesh(run, 32, [*high, *low])


@pytest.mark.parametrize("suffix", ["ply", "obj", "glb"])
def test_files_hold_the_mesh_and_are_not_replaced_unasked(tmp_path, suffix):
    (run, _), file, points = ball_run(), tmp_path / f"mesh.{suffix}", tmp_path / "points.ply"
    export(run, file, points, 16)
    mesh, read = extract_mesh(run, 16), trimesh.load_mesh(file, process=False)
    np.testing.assert_allclose(read.triangles, mesh.vertices[mesh.faces], atol=1e-3)
    color = COLOR**2.2 if suffix == "glb" else COLOR
    np.testing.assert_allclose(read.visual.vertex_colors[0, :3] / 255, color, atol=0.01)
    with points.open("rb") as stream:
        cloud = trimesh.exchange.ply.load_ply(stream)
    np.testing.assert_allclose(cloud["vertices"], mesh.vertices, atol=1e-3)
    np.testing.assert_allclose(cloud["vertex_normals"], mesh.normals(), atol=1e-6)
    file.write_text("mine")
    with pytest.raises(UserError, match="--overwrite"):
        export(run, file)
    assert file.read_text() == "mine"
    with pytest.raises(UserError, match="ends in"):
        export(run, tmp_path / "mesh.stl")
