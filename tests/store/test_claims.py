"""Folders that are taken, URLs, and file systems without locks."""

import errno
import fcntl
import os

import pytest

from ddnerf_jax.errors import UserError
from ddnerf_jax.store import claims
from tests.jobs.running import refusal, training


def test_a_lock_keeps_others_out_until_its_block_ends(tmp_path):
    with claims.locked(tmp_path):
        assert claims.is_live(tmp_path)
        with pytest.raises(UserError, match="Another process"), claims.locked(tmp_path):
            pass
    assert not claims.is_live(tmp_path)


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_gets_a_warning(tmp_path, monkeypatch, capsys, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    with claims.locked(tmp_path):
        (warning,) = capsys.readouterr().err.splitlines()
        assert not claims.is_live(tmp_path)
    assert "has no locks" in warning


@pytest.mark.parametrize("url", ["gs://bucket/run", "s3://bucket", "https://host/run"])
def test_a_url_is_refused(tiny_scene, tmp_path, monkeypatch, capfd, url):
    monkeypatch.chdir(tmp_path)
    assert f"{url} is a URL" in refusal(capfd, *training(tiny_scene, url))
    assert not list(tmp_path.iterdir())


def test_a_run_emptied_by_mipnerfs_scripts_can_be_deleted(run_copy, tiny_scene, capfd):
    for path in run_copy.glob("[!.]*"):  # rm $TRAIN_DIR/*
        if path.is_file():
            path.unlink()
    assert f"delete the folder {run_copy}" in refusal(capfd, *training(tiny_scene, run_copy))
