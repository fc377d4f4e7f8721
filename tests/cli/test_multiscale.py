import numpy as np
import pytest

from ddnerf_jax.cli.main import main
from tests.cameras.rigs import moved
from tests.data import scenes
from tests.data.scenes import load


def convert(source, target, levels=3, flag="--output_dir"):
    return main(["multiscale", f"--data_dir={source}", f"{flag}={target}", f"--levels={levels}"])


def test_each_level_is_the_scene_at_that_factor(tmp_path):
    source = scenes.blender(tmp_path / "one", moved(scenes.POSES))
    assert convert(source, tmp_path / "many", flag="--out_dir") == 0
    scene = load(tmp_path / "many", dataset_loader="multicam")
    views = scene.views("test")
    assert views.levels == [0, 1, 2] * 2 and views.lossmult.tolist() == [1, 4, 16] * 2
    assert (scene.space.near, scene.space.far) == pytest.approx((load(source).space.near, 8))
    for level in range(3):
        expected = load(source, factor=2**level).views("test", [1])
        np.testing.assert_array_equal(views.image(3 + level, 1), expected.image(0, 1))
        for field, wanted in zip(views.cameras.take(3 + level), expected.cameras, strict=True):
            np.testing.assert_allclose(field, wanted, atol=1e-5)


@pytest.mark.parametrize(
    ("target", "levels", "k1", "message"),
    [
        ("one/many", 3, 0, "inside the data folder"),
        (".", 3, 0, "not an empty folder"),
        ("many", 5, 0, "1 to 4"),
        ("many", 3, 0.1, "distortion"),
    ],
)
def test_a_refusal_writes_nothing(tmp_path, capsys, target, levels, k1, message):
    source = scenes.nerfstudio(tmp_path / "one", k1=k1)
    before = sorted(tmp_path.rglob("*"))
    assert convert(source, tmp_path / target, levels) == 1
    assert message in capsys.readouterr().err and sorted(tmp_path.rglob("*")) == before
