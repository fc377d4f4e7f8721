"""Video from a run alone."""

import json

import av
import numpy as np
from PIL import Image

from ddnerf_jax.jobs.render_video import render_video
from ddnerf_jax.jobs.run import load_run
from tests.jobs.running import ddnerf


def test_every_format_from_a_moved_run_whose_scene_is_gone(run_copy, monkeypatch):
    record = json.loads((run_copy / "run.json").read_text())
    (run_copy / "run.json").write_text(json.dumps(record | {"data_dir": str(run_copy / "gone")}))
    monkeypatch.chdir(run_copy.parent)
    out = run_copy.rename(run_copy.with_name("moved é 1")) / "video"
    assert ddnerf("render", "--train_dir", "moved é 1", "--frames", 3, "--width=21") == 0
    run = load_run("moved é 1")
    for format in ("gif", "png"):
        render_video(run, frames=3, width=21, format=format)

    for name in ("color", "depth"):
        frames = [np.array(Image.open(out / name / f"00{i}.png"), float) for i in range(3)]
        assert frames[0].shape == (21, 21, 3) and np.abs(frames[0] - frames[1]).max() > 5
        with Image.open(out / f"{name}.gif") as gif:
            assert gif.n_frames == 3
            assert np.abs(np.array(gif.convert("RGB")) - frames[0]).mean() < 3
        with av.open(str(out / f"{name}.mp4")) as file:
            codec = file.streams.video[0].codec_context
            assert (codec.name, codec.pix_fmt) == ("h264", "yuv420p")
            decoded = [frame.to_ndarray(format="rgb24")[:21, :21] for frame in file.decode(video=0)]
        assert np.abs(np.subtract(decoded, frames)).mean() < 8


def test_a_nerfstudio_path_with_its_dataparser_transforms(run_copy, tmp_path):
    run = load_run(run_copy)
    pose = run.space.cameras_to_user(run.rig.cameras).camtoworld[0]
    record = {"transform": np.eye(4)[:3].tolist(), "scale": 0.25}
    (parser := tmp_path / "dataparser_transforms.json").write_text(json.dumps(record))
    frames = []
    for scale, flags in ((1, []), (0.25, ["--dataparser_transforms", parser])):
        camera = {"camera_to_world": (pose * [1, 1, 1, scale]).tolist(), "fov": 40}
        (path := tmp_path / "path.json").write_text(json.dumps({"camera_path": [camera]}))
        flags += ["--path", path, "--format=png", "--output_dir", out := tmp_path / str(scale)]
        assert ddnerf("render", "--train_dir", run_copy, *flags) == 0
        frames.append(np.array(Image.open(out / "color/000.png")))
    np.testing.assert_array_equal(*frames)


def test_a_video_with_other_settings_is_kept_and_the_same_one_is_replaced(run_copy, capsys):
    run, out = load_run(run_copy), run_copy / "video"
    first = render_video(run, "orbit", frames=2)[0].read_bytes()
    render_video(run, "orbit", frames=2)
    assert not (out / "earlier").exists()
    second = render_video(run, "train", frames=2)[0].read_bytes()
    assert (out / "earlier/orbit-1/color.mp4").read_bytes() == first != second
    assert (out / "earlier/orbit-1/depth.mp4").exists() and "orbit-1" in capsys.readouterr().out

    (out / ".made.json").unlink()  # As earlier releases left the folder.
    render_video(run, "train", frames=2)
    assert (out / "earlier/video-1/color.mp4").read_bytes() == second
    for frames in (3, 2):
        render_video(run, "orbit", frames=frames, format="png")
    assert [len(list((out / f).iterdir())) for f in ("earlier/orbit-2/color", "color")] == [3, 2]
