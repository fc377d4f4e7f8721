"""However a run is interrupted, it ends as it would have."""

import shutil
import signal

import pytest
from tensorboardX.proto.event_pb2 import SessionLog

from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.jobs.train import train
from ddnerf_jax.store import checkpoints, claims
from ddnerf_jax.training import loop
from tests.jobs.running import (
    TINY,
    at_steps,
    ddnerf,
    events,
    logged,
    manifest,
    params,
    spawn,
    training,
    wait_for,
)

KILLED = """
import os, signal, sys
from ddnerf_jax.cli.main import main
from ddnerf_jax.store import storage
from ddnerf_jax.training.feeds import HostFeed

def die_in(module, name, when):
    function = getattr(module, name)
    def fatal(*args, **more):
        if when(*args):
            os.kill(os.getpid(), signal.SIGKILL)
        return function(*args, **more)
    setattr(module, name, fatal)

{}
main(sys.argv[1:])
"""
IN_STEP = "die_in(HostFeed, 'draw', lambda feed, step: step == {})"
IN_SAVE = "die_in(storage, 'write_json', lambda path, value: value.get('step') == {})"


def test_kills_change_no_bit(trained, tiny_scene, tmp_path):
    command = training(tiny_scene, tmp_path)
    for moment, kept, in_save in [
        (IN_STEP.format(7), [], False),
        (IN_SAVE.format(20), [10], True),
        (IN_STEP.format(33), [10, 20, 30], False),
    ]:
        with spawn("-c", KILLED.format(moment), *command) as process:
            assert (process.communicate()[1], process.returncode) == ("", -signal.SIGKILL)
        assert checkpoints.steps(tmp_path) == kept
        assert (tmp_path / "checkpoints/.partial").exists() == in_save
        assert not claims.is_live(tmp_path)
    assert ddnerf(*command) == 0
    assert manifest(tmp_path, 40)["sha256"] == manifest(trained, 40)["sha256"]
    starts = [e.step for e in events(tmp_path) if e.session_log.status == SessionLog.START]
    assert starts[-2:] == [11, 31]


def test_config_gin_repeats_the_run_across_a_sigterm(trained, tiny_scene, tmp_path, monkeypatch):
    at_steps(monkeypatch, [13], lambda _: signal.raise_signal(signal.SIGTERM))
    handler = signal.getsignal(signal.SIGTERM)
    stopped = train(tiny_scene, tmp_path, [trained / "config.gin"], ["Config.render_every = 0"])
    assert 13 <= stopped.step < 20 and checkpoints.steps(tmp_path) == [10, stopped.step]
    assert signal.getsignal(signal.SIGTERM) is handler
    assert train(None, tmp_path).step == 40
    assert manifest(tmp_path, 40)["sha256"] == manifest(trained, 40)["sha256"]


def test_ctrl_c_saves_even_though_it_has_killed_the_reader_of_the_log(trained, run_copy):
    bindings = params("Config.max_steps = 10000000", "Config.save_every = 10000000")
    command = ["train", "--train_dir", run_copy, "--render_every=0", *bindings]
    with spawn("-m", "ddnerf_jax", *command, *params("Config.print_every = 1")) as process:
        wait_for(process, "step 42")
        process.stdout.close()
        process.send_signal(signal.SIGINT)
        assert (process.stderr.read(), process.wait()) == ("", 0)
    assert checkpoints.steps(run_copy)[-1] >= 42


def test_a_damaged_checkpoint_is_set_aside_and_trained_again(trained, run_copy, capsys):
    shutil.rmtree(run_copy / "checkpoints/40/default")
    assert ddnerf("train", "--train_dir", run_copy, "--render_every=0") == 0
    output, errors = capsys.readouterr()
    assert "Resuming from step 30" in output and "damaged" in errors
    assert manifest(run_copy, 40)["sha256"] == manifest(trained, 40)["sha256"]
    assert (run_copy / "checkpoints/40.damaged/manifest.json").exists()


def test_raising_max_steps_extends_a_finished_run(run_copy, monkeypatch, capsys):
    monkeypatch.chdir(run_copy.parent)
    assert ddnerf("train", "--train_dir", "run") == 0
    assert "is finished, at step 40" in capsys.readouterr().out
    longer = params("Config.max_steps = 55")
    assert ddnerf("train", "--train_dir=run", *longer, "--logtostderr") == 0
    output, errors = capsys.readouterr()
    assert not output and "Config.max_steps was 40 and is now 55" in errors
    assert checkpoints.steps(run_copy) == [40, 50, 55]
    assert load_run("run").settings.config.max_steps == 55
    rate = logged(run_copy)["train/learning_rate"][50].simple_value
    assert rate == pytest.approx(0.01 * 0.1 ** (50 / 55), rel=1e-4)


class Clock:
    """Time that passes only as steps are taken, a second for each."""

    now = 0.0

    def monotonic(self):
        return self.now

    def tick(self, _batch):
        self.now += 1
        if self.now == 25:
            signal.raise_signal(signal.SIGTERM)


def test_minutes_set_the_checkpoints_the_schedule_and_the_end(
    trained, tiny_scene, tmp_path, monkeypatch, capsys
):
    clock = Clock()
    monkeypatch.setattr(loop, "time", clock)
    at_steps(monkeypatch, range(1000), clock.tick)
    bindings = ["Config.max_steps = 1000", "Config.max_minutes = 1", "Config.save_every = 1000"]
    bindings += ["Config.save_minutes = 0.25", "Config.keep_checkpoints = 9"]
    stopped = train(tiny_scene, tmp_path, [TINY], bindings, began=0.0)
    assert 0.35 < stopped.progress < 0.5
    clock.now += 3600  # Time in the queue does not count.
    run = train(None, tmp_path, began=clock.now)
    assert run.progress == 1 and 56 <= run.step <= 62  # Four seconds are kept for closing.
    saved = checkpoints.steps(tmp_path)
    assert len(saved) == 4 and 15 <= saved[0] <= 19
    rate = logged(tmp_path)["train/learning_rate"][run.step].simple_value
    assert rate == pytest.approx(0.001, rel=1e-4)
    assert train(None, tmp_path).step == run.step
    assert "raise Config.max_steps and Config.max_minutes" in capsys.readouterr().out


def test_a_run_that_draws_rays_by_their_error_resumes_to_the_bit(tiny_scene, tmp_path, monkeypatch):
    bindings = [
        "Config.error_fraction = 0.5",
        "Config.render_every = 0",
        "Config.microbatch_size = 50",
    ]
    whole = train(tiny_scene, tmp_path / "whole", [TINY], bindings)
    first, last = (checkpoints.load(whole.train_dir, whole.settings.method, s) for s in (20, 40))
    assert (first.errors != last.errors).any()
    at_steps(monkeypatch, [13], lambda _: signal.raise_signal(signal.SIGTERM))
    assert train(tiny_scene, tmp_path / "cut", [TINY], bindings).step < 20
    train(None, tmp_path / "cut")
    assert manifest(tmp_path / "cut", 40)["sha256"] == manifest(whole.train_dir, 40)["sha256"]
