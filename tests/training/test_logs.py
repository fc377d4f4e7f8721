"""What a run shows: plain lines, the terminal's bar, and TensorBoard."""

import contextlib
import io
import os
import pty
import re
import signal
import termios

import numpy as np
import pytest
from PIL import Image

from ddnerf_jax.config import Config
from ddnerf_jax.store import checkpoints
from ddnerf_jax.training.logs import Log
from tests.jobs.running import ROOT, full_disk, logged, spawn, training

REPORT = r"step (\d+)  loss ([\d.]+)  PSNR [\d.]+  [\d,]+ rays/s  [\d:]+ left"


def test_a_pipe_gets_plain_lines(trained):
    output = trained.with_name("output.txt").read_bytes().decode()
    assert output.startswith("Devices: 1 x ")
    assert "\r" not in output and "\x1b" not in output
    losses = dict(re.findall(f"^{REPORT}$", output, re.MULTILINE))
    assert list(losses) == ["10", "20", "30", "40"]
    assert float(losses["40"]) < 0.8 * float(losses["10"])
    assert re.findall(r"step (\d+)  val view r_0  PSNR", output) == ["20", "40"]


def test_tensorboard_gets_scalars_and_pictures(trained):
    found = logged(trained)
    for name in ("loss", "psnr", "coarse_loss", "de_loss", "learning_rate", "rays_per_sec"):
        assert list(found[f"train/{name}"]) == [10, 20, 30, 40]
    assert found["train/learning_rate"][40].simple_value == pytest.approx(0.001, rel=1e-4)
    assert 5 < found["val/psnr"][40].simple_value < 30
    for name in ("color", "depth", "truth"):
        picture = Image.open(io.BytesIO(found[f"val/{name}"][20].image.encoded_image_string))
        assert picture.size == (16, 16) and np.ptp(picture) > 0


def test_a_full_disk_ends_the_event_file_with_one_warning(tmp_path, capsys):
    with contextlib.closing(Log(tmp_path, Config(), 0, 0.0)) as log, full_disk(500):
        for step in range(100):
            log.record(step, "train", {"loss": 1.0})
    (warning,) = capsys.readouterr().err.splitlines()
    assert "TensorBoard's log ends at step" in warning


def test_a_terminal_gets_a_bar_and_ctrl_c_saves(trained, tiny_scene, tmp_path):
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 120))
    command = training(tiny_scene, tmp_path, "Config.max_steps = 10000000")
    with spawn(ROOT / "train.py", *command[1:], stdout=terminal) as process:
        os.close(terminal)
        shown, bar = b"", rf"\r +\d+%\|[^|]*\| {REPORT}".encode()
        while not re.search(bar, shown):
            shown += os.read(screen, 4096)
        process.send_signal(signal.SIGINT)
        with contextlib.suppress(OSError):  # That is how a terminal ends.
            while more := os.read(screen, 4096):
                shown += more
        os.close(screen)
        assert (process.stderr.read(), process.wait()) == ("", 0)
    assert f"Stopped and saved at step {checkpoints.steps(tmp_path)[-1]}.".encode() in shown
    assert not re.search(rb"\nstep \d+  loss", shown)
