"""What release e0854b0 stored and offered is still there. More may be added."""

import inspect
import json
import os
import pkgutil

import numpy as np
import pytest

import ddnerf_jax as dd
from tests.release import pinned_2, surface
from tests.release.test_surface import assert_old_calls_work, in_force

RELEASE = json.loads((pinned_2.FIXTURES / "surface.json").read_text())


@pytest.mark.parametrize("name", pinned_2.CASES)
def test_a_stored_run_renders_the_same_and_resumes(name, tmp_path):
    case = pinned_2.CASES[name]
    pinned_2.unpack(name, tmp_path)
    expected, run = dict(np.load(tmp_path / "expected.npz")), dd.load_run(tmp_path / "run")
    assert run.step == pinned_2.STORED_STEP and not run.settings.warnings
    seen = expected["acc"] > 0.01  # Along a ray that is all but empty, a distance means nothing.
    for output, found in pinned_2.renders(run).items():
        if output.endswith("distance"):
            np.testing.assert_allclose(found[seen], expected[output][seen], 1e-3, err_msg=output)
        else:
            np.testing.assert_allclose(found, expected[output], 0, 3e-4, err_msg=output)

    # A step is slow to compile, and `capture`'s has all that `fast`'s has.
    steps = name == "capture" or os.environ.get("DDNERF_STEP_EVERY_RUN")
    last = pinned_2.LAST_STEP if steps else pinned_2.STORED_STEP
    bindings = [*case.gin_params, f"Config.max_steps = {last}"]
    finished = dd.train(tmp_path / "scene", tmp_path / "run", case.gin_files, bindings)
    assert finished.step == last
    assert set(run.settings.differences(finished.settings)) <= {"Config.max_steps"}
    # These runs draw rays by their errors, so rounding changes the batches, and the steps differ.
    run.reload()
    assert pinned_2.training_error(run) == pytest.approx(
        expected["errors"][int(bool(steps))], rel=0.1
    )


def test_the_documented_imports_take_the_same_arguments():
    for statement, then in RELEASE["imports"].items():
        now = surface.imported(statement)
        if then is not None:
            assert_old_calls_work(surface.arguments(now), then)
        if statement.startswith("from ddnerf_jax import") and not inspect.ismodule(now):
            assert statement.split()[-1] in dd.__all__


def test_the_documented_module_paths_lead_somewhere():
    for path in RELEASE["paths"]:
        assert pkgutil.resolve_name(path) is not None


def test_the_documented_methods_take_the_same_arguments(tmp_path):
    pinned_2.unpack("capture", tmp_path)
    now = surface.methods(dd.load_run(tmp_path / "run"))
    for name, then in RELEASE["methods"].items():
        assert_old_calls_work(now[name], then)


def test_every_gin_key_has_its_default_and_is_read():
    plain = {tuple(method): in_force(*method) for method, _, _ in RELEASE["gin_keys"].values()}
    for key, (method, default, other) in RELEASE["gin_keys"].items():
        assert in_force(*method, f"{key} = {default}") == plain[tuple(method)], key
        if other is not None:
            assert in_force(*method, f"{key} = {other}") != plain[tuple(method)], key


def test_the_shipped_files_and_references_are_found():
    from ddnerf_jax.jobs.fit_image.keys import read_keys

    for name in RELEASE["gin_files"]:
        assert dd.load_settings([name]).to_gin() != in_force(), name
    references = RELEASE["gin_references"]
    assert len({in_force(f"MLP.net_activation = {each}") for each in references}) == len(references)
    assert read_keys([], RELEASE["fit_image_keys"]) == read_keys([], [])
    sweeps = pinned_2.FIXTURES.parents[2] / "sweeps"
    assert [name for name in RELEASE["sweeps"] if not (sweeps / name).is_file()] == []


def test_every_command_has_its_flags():
    commands = surface.flags()
    for command, then in RELEASE["flags"].items():
        now = commands[command]
        assert not then.keys() - now.keys(), command
        for flag, (takes, default, required, choices) in now.items():
            if flag in then:
                assert [takes, default] == then[flag][:2], (command, flag)
                assert not choices or (then[flag][3] and set(then[flag][3]) <= set(choices)), flag
            assert not required or (flag in then and then[flag][2]), f"{flag} is newly required"
