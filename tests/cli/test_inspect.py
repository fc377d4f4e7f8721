import pytest
from PIL import Image

from ddnerf_jax.cli.main import main
from tests.data import scenes


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return scenes.colmap(tmp_path / "can")


def test_it_describes_and_draws_the_scene(folder, tmp_path, capsys):
    (folder / "images/4.png").unlink()
    (tmp_path / "can_cameras.png").write_text("mine")
    assert main(["inspect", "--data_dir", "can", "--gin_param", "Config.factor=2"]) == 0
    printed = capsys.readouterr().out
    for fact in ("colmap", "7 train, 1 test", "8×6", "unbounded", "Bounds", "absent: 4.png"):
        assert fact in printed
    assert (tmp_path / "can_cameras.png").read_text() == "mine"
    with Image.open(tmp_path / "can_cameras_2.png") as picture:
        assert (0, 0x72, 0xB2) in {rgb for _, rgb in picture.convert("RGB").getcolors(10**6)}


@pytest.mark.parametrize(
    ("output", "message"),
    [("can/a.png", "inside the data folder"), ("a.doc", ".png"), ("mine.svg", "exists")],
)
def test_it_never_writes_over_or_among_the_users_files(folder, tmp_path, capsys, output, message):
    (tmp_path / "mine.svg").write_text("mine")
    assert main(["inspect", "--data_dir", "can", "--output", output]) == 1
    assert message in capsys.readouterr().err
    assert (tmp_path / "mine.svg").read_text() == "mine" and not (folder / "a.png").exists()
