"""`ddnerf capture`: once through on a tiny video, and its bookkeeping with made-up stages."""

import json
import os
import signal

import av
import pytest
import trimesh

from ddnerf_jax.jobs import capture, capture_stages
from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.training.loop import Loop
from tests.jobs.running import TINY, ddnerf, refusal
from tests.posing.videos import arc, view, write_video


@pytest.fixture(scope="module")
def video(tmp_path_factory):
    return write_video(tmp_path_factory.mktemp("video") / "a.mp4", [view(p) for p in arc(9)])


@pytest.fixture
def calls(monkeypatch):
    """Replaces each stage with one that notes its allowance. The last fails the first time."""
    noted = []

    def made_up(stage):
        def run(request, seconds):
            noted.append((stage.name, seconds))
            if len(noted) == len(stages):
                raise KeyboardInterrupt
            (request.folder / stage.output).touch()

        return stage._replace(run=run)

    stages = [made_up(stage) for stage in capture.STAGES]
    monkeypatch.setattr(capture, "STAGES", stages)
    return noted


def test_a_video_becomes_every_output_though_training_is_stopped(
    video, tmp_path, monkeypatch, capfd
):
    def stop_and_run(loop, views, validate, began):
        def stop(*arguments):
            os.kill(os.getpid(), signal.SIGTERM)

        return run_loop(loop, views, stop, began)

    run_loop, command = Loop.run, ("capture", video, "--output_dir", tmp_path)
    bindings = "Config.factor=8", "Config.render_every=10", "Config.max_minutes=0"
    monkeypatch.setattr(capture_stages, "_MOST_RESOLUTION", 32)
    with monkeypatch.context() as patch:
        patch.setattr(Loop, "run", stop_and_run)
        assert ddnerf(*command, "--gin_file", TINY, *(f"--gin_param={b}" for b in bindings)) == 130
    assert 10 <= load_run(tmp_path / "run").step < 40 and not (tmp_path / "video").exists()

    assert ddnerf(*command) == 0
    assert "Posing the images: done already" in capfd.readouterr().out
    assert load_run(tmp_path / "run").step == 40
    with av.open(str(tmp_path / "video/color.mp4")) as file:
        assert file.streams.video[0].frames == 120
    mesh = trimesh.load_mesh(tmp_path / "mesh.glb")
    assert len(mesh.faces) > 20 and mesh.visual.material.baseColorTexture.size == (128, 128)


def test_only_stages_that_are_unfinished_or_deleted_run_again(video, tmp_path, calls):
    command = "capture", video, "--output_dir", tmp_path
    assert [ddnerf(*command, "--minutes", 4), ddnerf(*command), ddnerf(*command)] == [130, 0, 0]
    (tmp_path / "video").unlink()
    assert ddnerf(*command) == 0
    names = [stage.name for stage in capture.STAGES]
    assert [name for name, _ in calls] == [*names, names[-1], "render"]
    assert json.loads((tmp_path / "capture.json").read_text())["minutes"] == 4


def test_training_is_given_its_allowance(tmp_path, monkeypatch):
    def train(data_dir, train_dir, gin_files, gin_params):
        raise RuntimeError(gin_params)

    monkeypatch.setattr(capture_stages, "train", train)
    with pytest.raises(RuntimeError, match=r"max_minutes=1\.5'"):
        capture.STAGES[1].run(capture_stages.Request(tmp_path, tmp_path, None, (), ()), 90)


@pytest.mark.parametrize("budget", [300, 600, 36_000])
def test_the_allowances_add_up_to_the_budget(budget):
    spent = {"prepare": 60}
    for stage in capture.STAGES[1:]:
        spent[stage.name] = capture.allowance(stage, budget, spent)
    assert sum(spent.values()) == pytest.approx(budget) and spent["train"] >= 0.45 * budget
    # Training counts its own earlier attempts, so its allowance must not shrink on resuming.
    resumed = capture.allowance(capture.STAGES[1], budget, {"prepare": 60, "train": 50})
    assert resumed == spent["train"]


def test_posing_that_overruns_leaves_some_training():
    assert capture.allowance(capture.STAGES[1], 60, {"prepare": 500}) == 15


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--minutes=0", "is 0"),
        ("--minutes=nan", "is nan"),
        ("--frames=3", "at least 8"),
        ("--gin_param=Config.factr=2", "Did you mean"),
    ],
)
def test_a_mistake_is_refused_before_any_work(video, tmp_path, capfd, flags, words):
    assert words in refusal(capfd, "capture", video, "--output_dir", tmp_path / "new", flags)
    assert not list(tmp_path.iterdir())


def test_other_files_and_other_captures_are_left_alone(video, tmp_path, capfd, calls):
    other = write_video(tmp_path / "b.mp4", [view((4, 4, 3))] * 8)
    assert "not an empty" in refusal(capfd, "capture", video, "--output_dir", tmp_path)
    assert "overlap" in refusal(capfd, "capture", other, "--output_dir", tmp_path)
    out = "--output_dir", tmp_path / "out"
    ddnerf("capture", video, *out)
    assert "another input" in refusal(capfd, "capture", other, *out)
    assert "number of frames" in refusal(capfd, "capture", video, *out, "--frames=8")
    (tmp_path / "out/capture.json").write_text("[1]")
    assert "capture.json is not" in refusal(capfd, "capture", video, *out)
    assert len(calls) == len(capture.STAGES)
