"""`ddnerf export --cameras` writes what the product reads back."""

import shutil

import numpy as np
import pytest

from ddnerf_jax.cameras.camera import Lens, join_cameras, make_cameras, make_panoramas
from ddnerf_jax.config import Config
from ddnerf_jax.data.formats import transforms
from ddnerf_jax.data.formats.camera_paths import choose_path
from ddnerf_jax.data.scene import load_scene
from ddnerf_jax.jobs.export import export
from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.outputs.camera_file import encode_cameras
from ddnerf_jax.text import read_json
from ddnerf_jax.training import corrections
from tests.jobs.running import ddnerf
from tests.release import pinned


@pytest.fixture
def run(tmp_path):
    pinned.unpack("fast_unbounded", tmp_path)
    return load_run(tmp_path / "run")


def test_refined_cameras_open_as_a_scene_with_the_same_images(run, tmp_path):
    nudges = np.random.default_rng(0).normal(0, 0.02, (run.rig.cameras.count, 6))
    run.params = run.params | {corrections.COLLECTION: {"pose": nudges}}
    export(run, cameras=tmp_path / "refined/transforms.json")
    refined = corrections.refined_cameras(run.params, run.rig.cameras).camtoworld
    assert np.abs(refined - run.rig.cameras.camtoworld).max() > 0.01

    images = [photo.frame.largest.resolve() for photo in run.scene().photos["train"]]
    scene = load_scene(tmp_path / "refined", Config(), run.space)
    read = join_cameras([scene.cameras(split) for split in scene.splits])
    order = [images.index(p.frame.largest.resolve()) for ps in scene.photos.values() for p in ps]
    assert sorted(order) == list(range(len(images)))
    np.testing.assert_allclose(read.camtoworld, np.asarray(refined)[order], atol=1e-5)
    np.testing.assert_allclose(read.intrinsics, run.rig.cameras.intrinsics[order], rtol=1e-5)


def test_without_the_scene_the_cameras_are_still_a_path(run, tmp_path, capfd):
    shutil.rmtree(tmp_path / "scene")
    assert ddnerf("export", "--train_dir", run.train_dir, "--cameras", tmp_path / "a.json") == 0
    assert "without their images' paths" in capfd.readouterr().err
    path, _ = choose_path(tmp_path / "a.json", run.rig, run.space)
    np.testing.assert_allclose(path.camtoworld, run.rig.cameras.camtoworld, atol=1e-5)


@pytest.mark.parametrize(
    "camera",
    [
        make_cameras(np.eye(4), (50, 52, 21, 14), (40, 30), [0.1, 0.02, 0, 0, 0.01, 0.03, 0, 0, 0]),
        make_cameras(np.eye(4), (50, 52, 21, 14), (40, 30), [0.1, 0, 0, 0, 0, 0, 0.2, 0.1, 0.05]),
        make_cameras(np.eye(4), (50, 52, 21, 14), (40, 30), [0.01] * 4 + [0] * 5, Lens.FISHEYE),
        make_panoramas(np.eye(4), 40, 20),
    ],
)
def test_every_lens_is_read_back(tmp_path, camera):
    (file := tmp_path / "a.json").write_bytes(encode_cameras(camera.at_time(7.5), [{}]))
    (entry,) = transforms.entries(read_json(file), file)
    assert transforms.read_camera(entry, (1, 1), "").to_json() == camera.to_json()
    assert entry["time"] == 7.5
