"""`ddnerf prepare`, with COLMAP itself on tiny videos."""

import numpy as np
import pytest
from PIL import Image
from scipy.spatial import procrustes

from ddnerf_jax.data.layouts import read_capture
from ddnerf_jax.posing import reconstruction
from tests.jobs.running import ddnerf, refusal
from tests.posing.videos import arc, view, write_video


def interrupt(*arguments):
    raise KeyboardInterrupt


def test_a_video_is_posed_truly_once_and_a_false_pose_is_dropped(tmp_path, monkeypatch, capfd):
    video = write_video(tmp_path / "a.mp4", [view(position) for position in arc(9)])
    command = "prepare", video, "--data_dir", tmp_path / "scene"
    with monkeypatch.context() as patch:
        patch.setattr(reconstruction, "find_poses", interrupt)
        assert ddnerf(*command) == 130
    monkeypatch.setattr(reconstruction, "find_features", interrupt)
    assert ddnerf(*command) == 0 and "Posed 9 of 9" in capfd.readouterr().out
    found = [frame.camera.camtoworld[0, :, 3] for frame in read_capture(tmp_path / "scene").frames]
    assert procrustes(arc(9), found)[2] < 1e-3
    monkeypatch.setattr(reconstruction, "find_poses", interrupt)
    assert ddnerf(*command) == 0
    assert "holds a scene from another" in refusal(capfd, *command, "--frames", 8)

    model = reconstruction.pycolmap.Reconstruction(tmp_path / "scene/sparse/0")
    assert model.num_points3D() > 50 and model.compute_mean_track_length() > 2
    model.images[5].frame.rig_from_world.translation += [0, 3, 0]
    reconstruction.drop_misplaced(model, tmp_path / "scene/database.db")
    assert set(model.reg_image_ids()) == set(range(1, 10)) - {5}


@pytest.mark.parametrize(("swing", "words"), [(0, "does not move"), (0.6, "turns on the spot")])
def test_a_clip_with_no_parallax_is_refused(tmp_path, capfd, swing, words):
    frames = [view((4, 4, 3), (x, -x, 0)) for x in np.linspace(-swing, swing, 8)]
    video = write_video(tmp_path / "a.mp4", frames)
    assert words in refusal(capfd, "prepare", video, "--data_dir", tmp_path / "scene")
    assert not (tmp_path / "scene/sparse").exists()


def test_too_few_photos_or_poses_are_refused_with_advice(tmp_path, capfd):
    (photos := tmp_path / "photos").mkdir()
    command = "prepare", photos, "--data_dir", tmp_path / "scene"
    for i in range(8):
        if i == 3:
            assert "only 3 photos" in refusal(capfd, *command)
        Image.new("RGB", (64, 48), (i, 99, 99)).save(photos / f"{i}.png")
    assert "overlap" in refusal(capfd, "prepare", photos, "--data_dir", photos / "scene")
    message = refusal(capfd, *command)
    assert "Only 0 of the 8" in message and "Walk slowly" in message
    assert len(list(photos.iterdir())) == 8


@pytest.mark.parametrize("name", ["notes.txt", "clip.mp4", "photo.png"])
def test_a_file_that_is_no_video_is_refused(tmp_path, capfd, name):
    Image.new("RGB", (8, 8)).save(tmp_path / "photo.png")
    for text in ("notes.txt", "clip.mp4"):
        (tmp_path / text).write_text("Some words.\n" * 900)
    message = refusal(capfd, "prepare", tmp_path / name, "--data_dir", tmp_path / "scene")
    assert name in message and "not a video" in message and not (tmp_path / "scene").exists()


def test_a_folder_of_other_things_is_left_alone(tmp_path, capfd):
    video = write_video(tmp_path / "a.mp4", [view((4, 4, 3))] * 8)
    (tmp_path / "mine/images").mkdir(parents=True)
    assert "not an empty" in refusal(capfd, "prepare", video, "--data_dir", tmp_path / "mine")
    assert [path.name for path in (tmp_path / "mine").rglob("*")] == ["images"]
