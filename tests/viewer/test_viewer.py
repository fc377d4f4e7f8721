"""The viewer's parts. benchmarks/viewer.py drives the whole in a browser."""

import shutil
import socket
import types

import numpy as np
import pytest

from ddnerf_jax.cameras.camera import make_cameras
from ddnerf_jax.cameras.paths import Rig
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.cli.main import _parser
from ddnerf_jax.data.formats.camera_paths import choose_path
from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.synthetic.views import spiral_poses
from ddnerf_jax.training.renderer import Rendering
from ddnerf_jax.viewer import geometry, keyframes, pacing, server
from tests.jobs.running import refusal

CAMERAS = make_cameras(spiral_poses(3, 10, 50, 0), (500, 500, 320, 200), (640, 400))


def test_a_port_in_use_is_refused(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as ours:
        port = ours.getsockname()[1]
        message = refusal(capsys, "view", "--train_dir", tmp_path, "--port", port)
    assert f"Port {port} on 127.0.0.1 is in use" in message and "--port" in message


def test_it_listens_on_loopback_unless_told_otherwise():
    with server.listen(_parser().parse_args(["view", "--train_dir=x"]).host, 0) as listening:
        assert listening.get_host() == "127.0.0.1"


@pytest.mark.parametrize("rate", [3e4, 5e5])
def test_every_chunk_fits_its_time_and_the_strips_make_the_whole_image(rate):
    costs = [0.0]

    def render(camera):
        costs.append(camera.size.prod() / rate)
        y, x = np.indices(camera.size[0, ::-1]) + 0.5
        fx, fy, cx, cy = camera.intrinsics[0]
        return Rendering(np.dstack([(x - cx) / fx, (y - cy) / fy]), x, x, x)

    pacer, camera = pacing.Pacer(render, lambda: sum(costs)), CAMERAS.take(0)
    pacer.preview(camera)
    preview = pacer.preview(camera)
    assert costs[-1] > pacing.CHUNK_SECONDS / 2
    *_, sharp = pacer.sharpen(camera, preview)
    assert max(costs) < 1.1 * pacing.CHUNK_SECONDS
    np.testing.assert_allclose(sharp.color, render(camera).color, atol=1e-6)


def test_the_browsers_camera_looks_along_its_z():
    browser = types.SimpleNamespace(
        wxyz=(1, 0, 0, 0), position=(1, 2, 3), fov=np.pi / 2, image_width=300, image_height=200
    )
    camera = geometry.from_browser(browser)
    assert camera.camtoworld[0].tolist() == [[1, 0, 0, 1], [0, -1, 0, 2], [0, 0, -1, 3]]
    assert camera.intrinsics[0].tolist() == [100, 100, 150, 100]


def test_a_saved_path_is_rendered_through_its_keyframes_and_never_replaced_unasked(tmp_path):
    space = Space("bounded", 2, 6, centre=(9, 8, 7), scale=0.1, times=(10, 30))
    keys = [CAMERAS.take(i).at_time(time) for i, time in enumerate((0.2, 1, 0.5))]
    file = keyframes.save_path(tmp_path, "a walk", keys, 1, space, replace=False)
    path, fps = choose_path(file, Rig(CAMERAS, CAMERAS.camtoworld, (2, 6)), space)
    assert (path.count, fps) == (61, 30)
    np.testing.assert_allclose(path.camtoworld[::30], CAMERAS.camtoworld, atol=1e-5)
    np.testing.assert_allclose(path.intrinsics[::30], CAMERAS.intrinsics, atol=1e-3)
    np.testing.assert_allclose(path.time[::30], (0.2, 1, 0.5), atol=1e-6)
    saved = file.read_bytes()
    for name, words in (("a walk", "exists"), ("../a", "a name of letters")):
        with pytest.raises(UserError, match=words):
            keyframes.save_path(tmp_path, name, keys[:2], 1, space, replace=False)
    assert file.read_bytes() == saved
    keyframes.save_path(tmp_path, "a walk", keys[:2], 1, space, replace=True)
    assert file.read_bytes() != saved


def test_a_new_checkpoint_is_taken_up(run_copy, tmp_path):
    shutil.move(run_copy / "checkpoints/40", tmp_path / "40")
    run = load_run(run_copy)
    assert server.take_up_newest(run, [30]) == [30] == [run.step]
    shutil.move(tmp_path / "40", run_copy / "checkpoints/40")
    assert server.take_up_newest(run, [30]) == [40] == [run.step]
