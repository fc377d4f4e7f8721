"""Made tests/fixtures/release. It needs a checkout of the release, commit 0fc9020:

    PYTHONPATH=RELEASE python tests/release/make_fixtures.py [scenes | surface | RUN ...]

Never run it with later code: the fixtures are what users of the release have on their disks.
"""

import json
import shutil
import signal
import sys
import tempfile
import zipfile
from pathlib import Path
from unittest import mock

import numpy as np
import pinned
from make_scenes import write_scenes
from surface import describe_release

import ddnerf_jax as dd
from ddnerf_jax.training.loop import Loop


def _pack(folder, name):
    with zipfile.ZipFile(pinned.FIXTURES / f"{name}.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        for path in sorted(folder.rglob("*")):
            if path.is_file() and not path.name.startswith(("events.", ".lock")):
                assert str(folder).encode() not in path.read_bytes(), path
                archive.write(path, path.relative_to(folder))


def _train_until_interrupted(case, folder):
    start_step = Loop._start_step

    def interrupted(loop, *arguments):
        if loop._step == pinned.STORED_STEP - 4:  # The loop runs a few steps ahead.
            signal.raise_signal(signal.SIGTERM)
        start_step(loop, *arguments)

    with mock.patch.object(Loop, "_start_step", interrupted):
        return dd.train(folder / "scene", folder / "run", case.gin_files, case.gin_params)


def make_run(name, folder):
    case = pinned.CASES[name]
    shutil.unpack_archive(pinned.FIXTURES / f"scene_{case.scene}.zip", folder / "scene")
    run = _train_until_interrupted(case, folder)
    assert run.step == pinned.STORED_STEP, run.step
    expected = pinned.renders(run)

    resumed = shutil.copytree(folder / "run", folder / "resumed")
    dd.train(None, resumed)
    changes = pinned.parameter_changes(run.params, dd.load_run(resumed, pinned.NEXT_SAVE).params)
    expected |= {f"change/{key}": change for key, change in changes.items()}
    np.savez(folder / "expected.npz", **expected)

    record = json.loads((folder / "run/run.json").read_text())
    (folder / "run/run.json").write_text(json.dumps(record | {"data_dir": "moved/scene"}))
    for receipt in folder.rglob("commit_success.txt"):  # Orbax notes the full path there.
        receipt.write_text(receipt.read_text().replace(str(folder), "moved"))
    shutil.rmtree(resumed)
    shutil.rmtree(folder / "scene")
    _pack(folder, name)


def make_surface(folder):
    pinned.unpack("ddnerf_mlp", folder)
    text = json.dumps(describe_release(dd.load_run(folder / "run")), indent=1)
    (pinned.FIXTURES / "surface.json").write_text(text + "\n")


def main(names):
    print(f"Using {dd.__file__}")
    for name in names or ["scenes", *pinned.CASES, "surface"]:
        with tempfile.TemporaryDirectory() as temporary:
            folder = Path(temporary)
            if name == "scenes":
                write_scenes(folder)
                for scene in folder.iterdir():
                    _pack(scene, f"scene_{scene.name}")
            elif name == "surface":
                make_surface(folder)
            else:
                make_run(name, folder)


if __name__ == "__main__":
    main(sys.argv[1:])
