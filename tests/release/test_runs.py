"""The runs that release 0fc9020 stored still open, render the same and resume.

The tolerances allow for sums taken in another order, and for nothing else. Compiling a training
step is slow, so only a few runs take steps. After changing a loss, a sampler or the optimiser, set
DDNERF_STEP_EVERY_RUN=1 to make all of them.
"""

import os

import numpy as np
import pytest

import ddnerf_jax as dd
from tests.release import pinned

STEPPED = ["ddnerf_mlp", "ddnerf_pp_mlp", "fast_unbounded", "mipnerf_decoupled"]
if os.environ.get("DDNERF_STEP_EVERY_RUN"):
    STEPPED = list(pinned.CASES)


@pytest.fixture(scope="module", params=pinned.CASES)
def stored(request, tmp_path_factory):
    """A case, its folder, and what the release made of it."""
    folder = tmp_path_factory.mktemp(request.param)
    pinned.unpack(request.param, folder)
    with np.load(folder / "expected.npz") as expected:
        return pinned.CASES[request.param], folder, dict(expected)


def test_a_stored_run_renders_the_same(stored):
    _, folder, expected = stored
    run = dd.load_run(folder / "run")
    assert run.step == pinned.STORED_STEP and not run.settings.warnings
    found = pinned.renders(run)
    for name in (name for name in expected if not name.startswith("change/")):
        if name.endswith("distance"):
            # A distance is a ratio of sums, which means nothing along a ray that is all but empty.
            seen = expected[f"{name.rpartition('/')[0]}/acc"] > 0.01
            np.testing.assert_allclose(found[name][seen], expected[name][seen], 1e-3, err_msg=name)
        else:
            np.testing.assert_allclose(found[name], expected[name], 0, 3e-4, err_msg=name)


def test_a_run_keeps_its_settings_under_the_command_that_began_it(stored):
    case, folder, _ = stored
    length = f"Config.max_steps = {pinned.STORED_STEP}"  # So that no step is compiled.
    own = dd.load_settings([folder / "run/config.gin"], [length])
    resumed = dd.train(folder / "scene", folder / "run", case.gin_files, [*case.gin_params, length])
    assert resumed.step == pinned.STORED_STEP and resumed.settings.to_gin() == own.to_gin()


@pytest.mark.parametrize("name", STEPPED)
def test_a_resumed_run_takes_the_steps_that_the_release_took(name, tmp_path):
    case = pinned.CASES[name]
    pinned.unpack(name, tmp_path)
    before = dd.load_run(tmp_path / "run")
    arguments = () if name == "ddnerf_mlp" else (case.gin_files, case.gin_params)
    finished = dd.train(tmp_path / "scene", tmp_path / "run", *arguments)
    assert finished.step == pinned.LAST_STEP
    assert finished.settings.to_gin() == before.settings.to_gin()

    after = dd.load_run(tmp_path / "run", pinned.NEXT_SAVE)
    changes = pinned.parameter_changes(before.params, after.params)
    with np.load(tmp_path / "expected.npz") as expected:
        for key in (key for key in expected if key.startswith("change/")):
            error = np.linalg.norm(changes[key.removeprefix("change/")] - expected[key])
            assert error <= 0.02 * np.linalg.norm(expected[key]), f"{expected[key].size} numbers"
