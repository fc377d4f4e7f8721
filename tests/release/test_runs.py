"""The runs that release 0fc9020 stored still open, render the same and resume.

The tolerances allow for sums taken in another order, and for nothing else.
"""

import shutil

import numpy as np
import pytest

import ddnerf_jax as dd
from tests.release import pinned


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


def assert_takes_the_same_steps(folder, copy, expected, gin_files=(), gin_params=()):
    before = dd.load_run(folder / "run")
    shutil.copytree(folder / "run", copy)
    finished = dd.train(folder / "scene", copy, gin_files, gin_params)
    assert finished.step == pinned.LAST_STEP
    assert finished.settings.to_gin() == before.settings.to_gin()

    changes = pinned.parameter_changes(before.params, dd.load_run(copy, pinned.NEXT_SAVE).params)
    for name in (name for name in expected if name.startswith("change/")):
        error = np.linalg.norm(changes[name.removeprefix("change/")] - expected[name])
        assert error <= 0.02 * np.linalg.norm(expected[name]), f"{expected[name].size} numbers"


def test_the_command_that_began_a_run_resumes_it_with_the_same_steps(stored, tmp_path):
    case, folder, expected = stored
    assert_takes_the_same_steps(folder, tmp_path / "run", expected, case.gin_files, case.gin_params)


@pytest.mark.parametrize("name", ["ddnerf_mlp", "fast_unbounded"])
def test_a_run_resumes_with_no_gin_arguments(name, tmp_path):
    pinned.unpack(name, tmp_path)
    with np.load(tmp_path / "expected.npz") as expected:
        assert_takes_the_same_steps(tmp_path, tmp_path / "copy", expected)
