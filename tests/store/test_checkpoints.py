"""Damage, full disks and versions."""

import json
import re
import shutil
import sys

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose, assert_equal

from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.settings import load_settings
from ddnerf_jax.store import arrays, checkpoints
from tests.jobs.running import ROOT, TINY, full_disk, manifest, refusal

FIXTURE = ROOT / "tests/fixtures/run_v1"


@pytest.fixture(scope="module")
def method():
    return load_settings([TINY]).method


def cut_short(folder):
    for file in folder.rglob("d/*"):
        file.write_bytes(file.read_bytes()[: file.stat().st_size // 2])


def swap_arrays(folder):
    shutil.rmtree(folder / "default")
    shutil.copytree(folder.with_name("20") / "default", folder / "default")


DAMAGE = {
    "cut short": cut_short,
    "other arrays": swap_arrays,
    "no arrays": lambda folder: shutil.rmtree(folder / "default"),
    "empty metadata": lambda folder: (folder / "default/_METADATA").write_text(""),
    "no manifest": lambda folder: (folder / "manifest.json").unlink(),
    "wrong manifest": lambda folder: (folder / "manifest.json").write_text("[]"),
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_checkpoint_gives_way_to_the_one_before(run_copy, method, damage, capfd, caplog):
    DAMAGE[damage](run_copy / "checkpoints/40")
    assert checkpoints.load(run_copy, method).step == 30
    (warning,) = capfd.readouterr().err.splitlines()
    assert "checkpoints/40, which is damaged" in warning and not caplog.records
    with pytest.raises(UserError, match="no readable checkpoint of step 40"):
        checkpoints.load(run_copy, method, 40)


@pytest.mark.parametrize("room", [100, 2000, 12000])
def test_a_full_disk_keeps_the_earlier_checkpoints(run_copy, method, room, capfd, caplog):
    later = checkpoints.load(run_copy, method)._replace(step=50)
    with pytest.raises(UserError, match="checkpoints/50: the disk is full"), full_disk(room):
        checkpoints.save(run_copy, later, keep=1)
    assert not capfd.readouterr().err and not caplog.records
    assert checkpoints.steps(run_copy) == [20, 30, 40]
    assert checkpoints.load(run_copy, method).step == 40
    checkpoints.save(run_copy, later, keep=2)
    assert sorted(path.name for path in (run_copy / "checkpoints").iterdir()) == ["40", "50"]
    assert manifest(run_copy, 50)["sha256"] == manifest(run_copy, 40)["sha256"]


def test_a_reader_moves_on_when_a_trainer_removes_its_checkpoint(
    run_copy, method, monkeypatch, capsys
):
    later, read = checkpoints.load(run_copy, method)._replace(step=50), checkpoints._read

    def overtaken(folder, like):
        if folder.name == "40":
            checkpoints.save(run_copy, later, keep=1)
        return read(folder, like)

    monkeypatch.setattr(checkpoints, "_read", overtaken)
    assert checkpoints.load(run_copy, method).step == 50
    assert not capsys.readouterr().err


@pytest.mark.parametrize("name", ["run.json", "checkpoints/40/manifest.json"])
def test_a_newer_format_is_refused_by_name(run_copy, name, capfd):
    file = run_copy / name
    file.write_text(json.dumps(json.loads(file.read_text()) | {"format_version": 99}))
    for command in ("train", "eval"):
        message = refusal(capfd, command, "--train_dir", run_copy)
        assert "format version 99" in message and "Upgrade" in message
    assert checkpoints.steps(run_copy) == [20, 30, 40]


def test_a_run_of_format_1_still_opens_and_renders_the_same(capsys):
    """Never remake the fixture to pass this: users' runs would be just as broken."""
    run = load_run(FIXTURE)
    rendering = run.render(run.rig.cameras.take([0]))
    expected = np.load(FIXTURE.with_suffix(".npz"))
    for name in ("color", "distance", "acc", "coarse_distance"):
        assert_allclose(getattr(rendering, name), expected[name], atol=1e-3, err_msg=name)
    assert not capsys.readouterr().err


@pytest.mark.parametrize("name", ["run [1]", "a\\b", "*?", "caf\udce9", "a.__lock", "gs:/%20#é"])
def test_any_path_holds_a_checkpoint(trained, method, tmp_path, name, capfd, caplog):
    saved = checkpoints.load(trained, method)
    checkpoints.save(tmp_path / name, saved, keep=1)
    assert [path.name for path in tmp_path.iterdir()] == [name.partition("/")[0]]
    assert_equal(checkpoints.load(tmp_path / name, method), saved)
    moved = (tmp_path / name).rename(tmp_path / "plain")
    assert_equal(checkpoints.load(moved, method), saved)
    assert not capfd.readouterr().err and not caplog.records


@pytest.mark.parametrize("name", ["run [1]", "a\\b"])
def test_what_the_first_release_wrote_under_such_a_path_is_recovered(
    trained, method, tmp_path, monkeypatch, name
):
    both = [checkpoints.load(trained, method, step) for step in (30, 40)]
    with monkeypatch.context() as patch:  # It handed Orbax any path, and read nothing back.
        patch.setattr(arrays, "_is_plain", lambda path: True)
        patch.setattr(checkpoints, "_read_arrays", lambda folder, sha256: None)
        for saved in both:
            checkpoints.save(tmp_path / name, saved, keep=2)
    assert not (tmp_path / name / "checkpoints/40/default/manifest.ocdbt").exists()
    assert_equal(checkpoints.load(tmp_path / name, method), saved)


def test_a_save_that_cannot_be_read_back_is_an_error(run_copy, method, monkeypatch):
    later, write = checkpoints.load(run_copy, method)._replace(step=50), arrays.write
    monkeypatch.setattr(arrays, "write", lambda path, tree: write(path, tree) or cut_short(path))
    hook = sys.unraisablehook
    with pytest.raises(UserError, match=r"Cannot read back .*checkpoints/50"):
        checkpoints.save(run_copy, later, keep=1)
    assert checkpoints.steps(run_copy) == [20, 30, 40] and sys.unraisablehook is hook


def test_further_collections_come_back_with_their_moments(trained, method, tmp_path):
    saved = checkpoints.load(trained, method)
    for value, tree in enumerate(saved.state[:3]):
        tree["per_image"] = {"codes": np.full((7, 2), value, np.float32)}
    checkpoints.save(tmp_path, saved, keep=1)
    assert_equal(checkpoints.load(tmp_path, method), saved)
    with pytest.raises(UserError, match="no readable checkpoint"):
        checkpoints.load(tmp_path, load_settings([TINY], ["fine/MLP.net_width = 9"]).method)


def test_jax_arrays_saved_on_other_devices_are_read(tmp_path):
    """The first release stored whatever arrays a program gave it."""
    folder = tmp_path / "default"
    with ocp.Checkpointer(ocp.StandardCheckpointHandler()) as orbax:
        orbax.save(folder, {"kernel": jax.numpy.arange(3.0)})
    saved = (folder / "_sharding").read_text()
    elsewhere = re.sub(r"(?i)cpu[:_]0", "cuda:7", saved)
    assert elsewhere != saved
    (folder / "_sharding").write_text(elsewhere)
    np.testing.assert_array_equal(arrays.read(folder)["kernel"], [0, 1, 2])
