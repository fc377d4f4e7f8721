"""The checks behind the make targets can fail, and an install can do without pycolmap."""

import os
import shutil
import subprocess
import sys
import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import accelerators
from tests.jobs.running import ROOT


def run(*command, **options):
    return subprocess.run(command, capture_output=True, text=True, timeout=300, **options)


def summed(x):
    return jax.lax.psum(x, "devices")


def native(x):
    return jax.ffi.ffi_call("some_kernel", jax.ShapeDtypeStruct(x.shape, x.dtype))(x)


@pytest.mark.parametrize(
    ("step", "faults"),
    [
        (summed, []),
        (jnp.sin, ["it has 0 all-reduces"]),
        (lambda x: summed(jnp.sin(summed(x))), ["it has 2 all-reduces"]),
        (lambda x: summed(native(x)), ["it calls some_kernel"]),
    ],
)
def test_a_steps_faults_are_found(step, faults):
    program = accelerators.Program(step, (np.ones((8, 3), np.float32),), (0,))
    assert accelerators.inspect(program, "tpu", 8, [])[1] == faults


def test_a_host_callback_is_found():
    lowered = jax.jit(lambda x: jax.pure_callback(np.sin, x, x)).lower(jnp.ones(3))
    assert "callback" in accelerators.foreign_calls(lowered.as_text())[0]


@pytest.mark.parametrize(
    ("scratch", "estimate", "fault"), [(3, 2, None), (6, 2, "too low"), (31, 20, "needs more")]
)
def test_memory_is_held_against_the_gpu_and_the_estimate(scratch, estimate, fault):
    sizes = {"temp": scratch, "argument": 1, "output": 1, "alias": 1}
    memory = types.SimpleNamespace(**{f"{k}_size_in_bytes": v * 10**9 for k, v in sizes.items()})
    _, faults = accelerators.check_memory(memory, estimate * 10**9)
    assert [fault in each for each in faults] == ([True] if fault else [])


def test_the_lowest_versions_come_from_setup_cfg(tmp_path):
    text = (ROOT / "setup.cfg").read_text().replace("    tqdm>=", "    NEW\n    tqdm>=")
    outcomes = []
    for requirement in ("other>=1.2,<3", "other"):
        (tmp_path / "setup.cfg").write_text(text.replace("NEW", requirement))
        outcomes.append(run(sys.executable, ROOT / ".ci/lowest.py", tmp_path / "setup.cfg"))
    assert outcomes[0].returncode == 0 and "other==1.2\n" in outcomes[0].stdout
    assert "\nviser==" in outcomes[0].stdout
    assert outcomes[1].returncode == 1 and "Give other a lower bound" in outcomes[1].stderr


@pytest.mark.skipif(not shutil.which("make"), reason="needs make")
def test_the_install_goes_on_without_pycolmap(tmp_path):
    for name in ("Makefile", "setup.cfg", "pyproject.toml", "constraints.txt"):
        shutil.copy(ROOT / name, tmp_path)
    python = tmp_path / ".venv/bin/python"  # Its pip finds no pycolmap.
    python.parent.mkdir(parents=True)
    python.write_text('#!/bin/sh\ncase "$*" in *"[all"* | *prepare*) exit 1;; esac\necho "$*"\n')
    python.chmod(0o755)
    done = run("make", "install", cwd=tmp_path)
    assert done.returncode == 0 and "without pycolmap" in done.stderr
    assert "view,dev]" in done.stdout


def test_a_missing_extra_is_a_skip_but_not_in_ci(tmp_path):
    (tmp_path / "tests").mkdir()
    shutil.copy(ROOT / "tests/conftest.py", tmp_path / "tests")
    (tmp_path / "setup.cfg").write_text("[options.extras_require]\nall = %(x)s\nx = not-here>=1\n")
    (tmp_path / "tests/test_a.py").write_text("import not_here\n")
    (tmp_path / "tests/test_b.py").write_text(
        "def test_extra():\n import not_here\ndef test_other():\n import no_extra\n"
    )
    env = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    at_home, in_ci = (
        run(sys.executable, "-m", "pytest", "tests", cwd=tmp_path, env=env | {"CI": ci})
        for ci in ("", "true")
    )
    assert "1 failed, 2 skipped" in at_home.stdout
    assert in_ci.returncode != 0 and "Install not_here" in in_ci.stderr
