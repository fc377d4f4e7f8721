"""Export, from a run whose renders are exact: those of a ball."""

import io
import json
import struct
import types

import numpy as np
import pytest
import trimesh
from PIL import Image
from scipy.spatial.transform import Rotation

from ddnerf_jax.cameras.camera import make_cameras
from ddnerf_jax.cameras.paths import Rig
from ddnerf_jax.cameras.poses import oriented
from ddnerf_jax.cameras.space import Space, frozen
from ddnerf_jax.cli.main import _parser
from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs.export import export, extract_mesh
from ddnerf_jax.outputs.surfaces.depth_views import DepthView
from ddnerf_jax.outputs.surfaces.texture import rasterize
from ddnerf_jax.synthetic.shapes import Sphere
from ddnerf_jax.synthetic.views import spiral_poses
from ddnerf_jax.training.renderer import Rendering
from tests.jobs.running import ROOT

SCALE, COLOR = 0.05, np.array([0.8, 0.4, 0.2])


def ball_run(kind="bounded", origin=(300, -20, 5), paint=lambda points: COLOR):
    """The run and the centre of its ball, of radius 20 to the user. One view sees a floater."""
    centre, poses = np.zeros(3), np.array(spiral_poses(14, -70, 70, 0))
    if kind == "forward_facing":
        centre = np.array([0, 0, -4.0])
        poses = oriented((0, 0, 1), (0, 1, 0), poses[:, :3, 3] * [0.1, 0.1, 0])
    turn = frozen(Rotation.from_rotvec([1, 2, 3]).as_matrix())
    space = Space(kind, 2, 6, None, turn, origin, SCALE)
    cameras = make_cameras(poses, (40, 40, 16, 16), (32, 32)).astype(np.float32)

    def render(camera, median):
        view = DepthView(camera, np.ones(camera.size[0, ::-1]), None)
        directions = (view.points() - view.origin).reshape(-1, 3).T
        depth, _ = Sphere(1).span((view.origin - centre)[:, None], directions)
        depth = depth.reshape(view.depth.shape)
        if np.allclose(view.origin, poses[0, :3, 3]):
            depth[20:26, 20:26] = 2.6
        acc, distance = 0.8 * np.isfinite(depth), np.nan_to_num(depth, nan=6) / SCALE
        color = paint(np.nan_to_num(view._replace(depth=depth).points() - centre))
        return Rendering(1 - acc[..., None] * (1 - color), distance, acc, distance)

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
    colors = read_glb(file)[1]["COLOR_0"] if suffix == "glb" else read.visual.vertex_colors
    np.testing.assert_allclose(colors[0, :3] / 255, color, atol=0.01)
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


def read_glb(file):
    """The JSON, the first primitive's attributes and the texture, read without trimesh."""
    data = file.read_bytes()
    (length,) = struct.unpack_from("<I", data, 12)
    tree, binary = json.loads(data[20 : 20 + length]), data[28 + length :]
    views = [binary[v.get("byteOffset", 0) :][: v["byteLength"]] for v in tree["bufferViews"]]
    primitive, arrays = tree["meshes"][0]["primitives"][0], {}
    for name, index in (primitive["attributes"] | {"indices": primitive["indices"]}).items():
        accessor = tree["accessors"][index]
        dtype = {5121: "u1", 5125: "<u4", 5126: "<f4"}[accessor["componentType"]]
        values = np.frombuffer(views[accessor["bufferView"]], dtype)
        arrays[name] = values.reshape(accessor["count"], -1)
    for image in tree.get("images", []):
        arrays["image"] = np.asarray(Image.open(io.BytesIO(views[image["bufferView"]])))
    return tree, arrays


@pytest.mark.parametrize("texture", [None, 64])
def test_a_glb_is_unlit(tmp_path, texture):
    export(ball_run()[0], tmp_path / "a.glb", resolution=16, texture=texture)
    tree, arrays = read_glb(tmp_path / "a.glb")
    material = tree["materials"][tree["meshes"][0]["primitives"][0]["material"]]
    assert list(material["extensions"]) == tree["extensionsUsed"] == ["KHR_materials_unlit"]
    surface = material["pbrMetallicRoughness"]
    assert surface["metallicFactor"] == 0 and surface.get("baseColorFactor", [1] * 4) == [1] * 4
    assert ("baseColorTexture" in surface) == ("COLOR_0" not in arrays) == bool(texture)
    np.testing.assert_allclose(np.linalg.norm(arrays["NORMAL"], axis=-1), 1, atol=1e-5)


@pytest.mark.parametrize(("kind", "axis"), [("bounded", 2), ("forward_facing", 1)])
def test_y_up_rotates_the_scenes_up_to_y(tmp_path, kind, axis):
    run, _ = ball_run(kind, paint=lambda points: 0.5 + 0.4 * points)
    export(run, tmp_path / "a.ply", resolution=24, y_up=True)
    read = trimesh.load_mesh(tmp_path / "a.ply", process=False)
    assert np.corrcoef(read.vertices[:, 1], read.visual.vertex_colors[:, axis])[0, 1] > 0.99
    assert read.volume > 0 or kind == "forward_facing"  # It is not mirrored.


@pytest.mark.parametrize("kind", ["bounded", "forward_facing", "unbounded"])
def test_a_face_budget_is_met_and_keeps_the_shape(kind):
    run, centre = ball_run(kind)
    mesh = extract_mesh(run, 48, faces=300)
    outward = (mesh.vertices - centre) * SCALE
    assert 270 < len(mesh.faces) <= 300
    assert np.abs(np.linalg.norm(outward, axis=-1) - 1).mean() < 0.04
    assert (mesh.normals() * outward).sum(-1).mean() > 0.85


def test_a_texture_holds_detail_that_the_vertices_cannot(tmp_path, monkeypatch):
    def stripes(points):
        return 0.5 + 0.4 * np.sin(7 * points)

    monkeypatch.setattr("ddnerf_jax.outputs.surfaces.texture._PATCH_FACES", 60)
    run, _ = ball_run(paint=stripes)
    export(run, tmp_path / "a.glb", resolution=48, faces=200, texture=256)
    _, arrays = read_glb(tmp_path / "a.glb")
    faces = arrays["indices"].reshape(-1, 3)
    assert len(faces) <= 200 and arrays["image"].shape == (256, 256, 3)
    expected = stripes(run.space.points_from_user(arrays["POSITION"][faces]))
    x, y = (256 * arrays["TEXCOORD_0"][faces].mean(1)).astype(int).T
    middles = stripes(run.space.points_from_user(arrays["POSITION"][faces].mean(1)))
    error = np.abs(arrays["image"][y, x] / 255 - middles).mean()
    assert error < 0.05 and error < np.abs(expected.mean(1) - middles).mean() / 2


def test_every_triangle_gets_texels_and_their_weights_give_their_centres():
    triangles = np.array([[[1, 1], [2, 13.4], [12, 3.1]], [[14, 14], [14.2, 14], [14, 14.2]]])
    texels, owners, weights = rasterize(triangles, 16)
    centres = np.stack(np.divmod(texels, 16)[::-1], -1) + 0.5
    inside = weights.min(-1) > 0
    assert set(owners) == {0, 1} and inside.sum() == pytest.approx(67, abs=3)
    points = np.einsum("nc,nck->nk", weights, triangles[owners])
    np.testing.assert_allclose(points[inside], centres[inside], atol=1e-4)


@pytest.mark.parametrize(
    ("name", "options", "words"),
    [
        ("a.obj", {"texture": 256}, "ends in .glb"),
        ("a.glb", {"texture": 0}, "texture .* is 0"),
        ("a.glb", {"faces": -5}, "faces .* is -5"),
    ],
)
def test_a_bad_texture_or_budget_is_refused(tmp_path, name, options, words):
    with pytest.raises(UserError, match=words):
        export(ball_run()[0], tmp_path / name, **options)


@pytest.mark.parametrize("suffix", ["glb", "obj"])
def test_coordinates_in_the_millions_keep_their_digits(tmp_path, capsys, suffix):
    run, _ = ball_run(origin=(5.4e6, -4.1e7, 30))
    export(run, tmp_path / f"a.{suffix}", tmp_path / "a.ply", 16)
    box = capsys.readouterr().out.split("triangles, in ")[1].split()[:6]
    crop = _parser().parse_args(["export", "--train_dir=T", "--crop", *box]).crop
    vertices = extract_mesh(run, 16).vertices
    slack = np.concatenate([vertices.min(0) - crop[:3], crop[3:] - vertices.max(0)])
    assert slack.min() >= 0 and slack.max() < 0.01
    for file in tmp_path.iterdir():
        read = trimesh.load_scene(file, process=False).to_geometry()
        np.testing.assert_allclose(read.vertices, vertices, rtol=0, atol=1e-3)
