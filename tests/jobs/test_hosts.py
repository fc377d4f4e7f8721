"""Several devices and several processes, which talk over 127.0.0.1 alone."""

import contextlib
import json
import signal
import socket

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from ddnerf_jax.jobs.evaluate import evaluate
from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.jobs.train import train
from ddnerf_jax.machine import devices
from ddnerf_jax.settings import load_settings
from ddnerf_jax.store import checkpoints
from tests.jobs.running import TINY, params, refusal, spawn, training, wait_for

ON_DEVICES = "Config.draw_on = 'devices'"
# A process can join a job only once, so the library does what follows the command.
WHOLE_JOB = """
import sys
import ddnerf_jax as dd
from ddnerf_jax.cli.main import main
from ddnerf_jax.machine import devices

assert main(sys.argv[2:]) == 0
run = dd.load_run(sys.argv[1], chunk=20)
dd.evaluate(run)
dd.render_video(run, frames=2, format="png")
assert not devices.all_alike(str(devices.share())) or devices.share() == (0, 1)
try:
    dd.evaluate(run, output_dir=run.train_dir / "config.gin")
except dd.UserError as error:
    print(error)
"""


@pytest.fixture
def address():
    # JAX's CPU devices exchange their data at the address of the machine's name.
    with open("/etc/hosts") as hosts:
        entries = [line.split() for line in hosts]
    if not any(e[:1] == ["127.0.0.1"] and socket.gethostname() in e for e in entries):
        pytest.skip("the machine's name is not 127.0.0.1, so the job would leave loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return f"127.0.0.1:{probe.getsockname()[1]}"


def finish(process):
    output, errors = process.communicate()
    assert (process.returncode, errors) == (0, "")
    return output


def whole_job(scene, folder, devices, *flags):
    command = training(scene, folder, "Config.save_every = 20", ON_DEVICES)
    flags = [*flags, "--render_every=20", "--chunk=20"]
    return spawn("-c", WHOLE_JOB, folder, *command, *flags, env={"JAX_NUM_CPU_DEVICES": devices})


def assert_same_state(folder, other):
    method = load_settings([TINY]).method
    ours, theirs = (jax.tree.leaves(checkpoints.load(f, method).state) for f in (folder, other))
    # Adam's moments are compared too, because the parameters hide a gradient's scale.
    for a, b in zip(ours, theirs, strict=True):
        assert_allclose(a, b, rtol=0, atol=1e-3 * np.abs(b).max())


def psnrs(folder):
    report = json.loads((folder / "test_preds/metrics.json").read_text())
    return [image["psnr"] for image in report["images"]]


def test_four_devices_match_one_and_two_hosts_match_four_devices(
    trained, tiny_scene, tmp_path, request
):
    one, four, pair = tmp_path / "one", tmp_path / "four", tmp_path / "pair"
    evaluate(train(tiny_scene, one, [TINY], [ON_DEVICES, "Config.render_every = 0"]))
    with whole_job(tiny_scene, four, 4) as process:
        assert "Devices: 4 x cpu" in finish(process)
    assert_same_state(four, one)
    assert_allclose(psnrs(four), psnrs(one), atol=0.01)

    job = ["--coordinator", request.getfixturevalue("address"), "--num_hosts=2"]
    with (
        whole_job(tiny_scene, pair, 2, *job, "--host_id=0") as first,
        whole_job(tiny_scene, pair, 2, *job, "--host_id=1") as second,
    ):
        said, echoed = finish(first), finish(second)
    assert "4 x cpu (cpu) on 2 hosts" in said and "Cannot write" in said
    assert echoed == "Host 0 has stopped. Its output says why.\n"
    assert len(list(pair.glob("events.*"))) == 1
    assert_same_state(pair, four)
    assert_allclose(psnrs(pair), psnrs(four), atol=0.01)
    frames = [np.array(Image.open(f / "video/color/001.png"), int) for f in (pair, four)]
    assert_allclose(*frames, atol=1)


def test_under_slurm_a_signal_to_one_host_stops_all(run_copy, address):
    """The run was saved on one device, goes on with four, and is opened on one again."""
    slurm = {
        "SLURM_JOB_ID": 1,
        "SLURM_STEP_NODELIST": "127.0.0.1",
        "SLURM_STEP_NUM_TASKS": 2,
        "SLURM_NTASKS": 2,
        "JAX_COORDINATOR_PORT": address.partition(":")[2],
        "JAX_COORDINATOR_BIND_ADDRESS": address,
        "JAX_NUM_CPU_DEVICES": 2,
    }
    bindings = params(
        "Config.max_steps = 10000000", "Config.save_every = 10000000", "Config.error_fraction = 0.5"
    )
    command = ["-m", "ddnerf_jax", "train", "--train_dir", run_copy, "--render_every=0", *bindings]
    with contextlib.ExitStack() as stack:
        first, second = (
            stack.enter_context(
                spawn(*command, env=slurm | {"SLURM_PROCID": i, "SLURM_LOCALID": i})
            )
            for i in range(2)
        )
        wait_for(first, "step 300")
        second.send_signal(signal.SIGTERM)
        said = finish(first)
        finish(second)
    run = load_run(run_copy)
    assert f"Stopped and saved at step {run.step}." in said
    assert checkpoints.load(run_copy, run.settings.method).state.updates == run.step >= 300


END_TO_END = """
import numpy as np
from ddnerf_jax.machine import devices

joined = devices.parallel(lambda x: devices.total(devices.in_own_place(x)))
print(devices.fetch(joined(devices.shard(np.arange(6, dtype=np.float32)))))
"""


def test_the_devices_vectors_come_back_in_the_order_of_the_batch():
    with spawn("-c", END_TO_END, env={"JAX_NUM_CPU_DEVICES": 3}) as process:
        assert finish(process) == "[0. 1. 2. 3. 4. 5.]\n"


LOST = """
import os, signal, sys, threading
from ddnerf_jax.cli.main import main
from ddnerf_jax.machine import devices
from ddnerf_jax.training.feeds import HostFeed

draw = HostFeed.draw

def fateful(feed, step):
    if step == 55 and devices.is_main():
        os.environ["DDNERF_HOST_TIMEOUT"] = "{}"
    elif step == 55:
        {}
    return draw(feed, step)

HostFeed.draw = fateful
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.parametrize(
    ("seconds", "fate", "words"),
    [
        (3, "threading.Event().wait()", "for 3 seconds"),
        (600, "os.kill(os.getpid(), signal.SIGKILL)", "the connection is lost"),
    ],
    ids=["stuck", "killed"],
)
def test_a_job_that_loses_a_host_ends_with_a_message_and_its_checkpoint(
    run_copy, address, seconds, fate, words
):
    command = ["-c", LOST.format(seconds, fate), "train", "--train_dir", run_copy]
    command += ["--render_every=0", *params("Config.max_steps = 99")]
    command += ["--coordinator", address, "--num_hosts=2"]
    with spawn(*command, "--host_id=0") as first, spawn(*command, "--host_id=1"):
        _, errors = first.communicate()
    assert first.returncode == 1 and "Traceback" not in errors, errors
    assert "Error: The other hosts have not answered host 0" in errors and words in errors
    assert load_run(run_copy).step == 50


@pytest.mark.parametrize(
    ("size", "rank"), [("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"), ("PMI_SIZE", "PMI_RANK")]
)
def test_mpi_gives_the_numbers_and_asks_for_what_it_lacks(monkeypatch, capfd, size, rank):
    calls = []

    def initialize(*args, **kwargs):
        calls.append((*args, kwargs.get("coordinator_bind_address")))
        if not args:
            raise ValueError("coordinator_address should be defined.")

    monkeypatch.setattr(jax.distributed, "initialize", initialize)
    monkeypatch.setenv(size, "3")
    monkeypatch.setenv(rank, "2")
    assert "same --coordinator HOST:PORT" in refusal(capfd, "train", "--train_dir=run")
    devices.connect("127.0.0.1:1234")
    assert calls == [(None,), ("127.0.0.1:1234", 3, 2, "127.0.0.1:1234")]
