"""Running commands, here or in a subprocess, and reading what they leave behind."""

import contextlib
import json
import os
import resource
import struct
import subprocess
import sys
import threading
from pathlib import Path

from tensorboardX.proto.event_pb2 import Event

from ddnerf_jax.cli.main import main
from ddnerf_jax.training.feeds import DeviceFeed, HostFeed

ROOT = Path(__file__).resolve().parents[2]
TINY = ROOT / "tests/fixtures/tiny.gin"
TIMEOUT = 600


def ddnerf(*arguments):
    """Runs a command in this process, and returns its exit status."""
    try:
        return main([str(argument) for argument in arguments])
    except SystemExit as error:
        return error.code


def params(*bindings):
    return [f"--gin_param={binding}" for binding in bindings]


def training(scene, folder, *bindings):
    return ["train", "--data_dir", scene, "--train_dir", folder, "--gin_file", TINY] + params(
        *bindings
    )


def refusal(capture, *arguments):
    """The message of a command that must fail, once it is known to be short and free of noise."""
    capture.readouterr()
    assert ddnerf(*arguments) not in (0, None)
    message = capture.readouterr().err
    assert "Error: " in message and len(message.splitlines()) <= 5, message
    assert all(line.startswith(("Error: ", "Warning: ")) for line in message.splitlines()[:1])
    assert not any(noise in message for noise in ("Traceback", "In call to", "absl")), message
    return message


@contextlib.contextmanager
def spawn(*arguments, env=None, **options):
    """Runs Python with `arguments`. It is killed when the block ends, or if it hangs."""
    # The processes of a test talk to each other directly, and JAX warns of any proxy.
    ours = {name: value for name, value in os.environ.items() if "_proxy" not in name.lower()}
    ours |= {"PYTHONPATH": str(ROOT), "JAX_PLATFORMS": "cpu"} | (env or {})
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    ours = {name: str(value) for name, value in ours.items() if value is not None}
    with subprocess.Popen([sys.executable, *map(str, arguments)], env=ours, **options) as process:
        watchdog = threading.Timer(TIMEOUT, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def wait_for(process, text):
    assert any(text in line for line in process.stdout), process.stderr.read()


def at_steps(monkeypatch, steps, change):
    """Passes the pixels of `steps` through `change`. It gets None where the devices draw them."""

    def patch(feed):
        draw = feed.draw

        def changed(self, step):
            drawn = draw(self, step)
            pixels = change(drawn and drawn.pixels) if step in steps else None
            return drawn._replace(pixels=pixels) if pixels else drawn

        monkeypatch.setattr(feed, "draw", changed)

    patch(HostFeed)
    patch(DeviceFeed)


@contextlib.contextmanager
def full_disk(room):
    """Makes the system refuse to grow any file beyond `room` bytes."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def manifest(folder, step):
    return json.loads((folder / f"checkpoints/{step}/manifest.json").read_text())


def events(folder):
    """Every TensorBoard event in `folder`, oldest file first."""
    for file in sorted(folder.glob("events.*")):
        data = file.read_bytes()
        while data:
            (size,) = struct.unpack_from("<Q", data)
            yield Event.FromString(data[12 : 12 + size])
            data = data[16 + size :]


def logged(folder):
    """TensorBoard's entries, by tag and then by step."""
    found = {}
    for event in events(folder):
        for value in event.summary.value:
            found.setdefault(value.tag, {})[event.step] = value
    return found
