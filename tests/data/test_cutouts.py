"""Cut-out photos of a real object."""

import numpy as np
import pytest
from PIL import Image

from ddnerf_jax import Config
from ddnerf_jax.cameras.poses import oriented
from ddnerf_jax.data.cutouts import light_warning
from ddnerf_jax.data.scene import load_scene
from ddnerf_jax.jobs.choose import choose


def write_ball(folder, greys):
    """An LLFF scene of a ball on white, with a photo in each grey, all the way round."""
    turn = np.linspace(0, 2 * np.pi, len(greys), endpoint=False)
    centres = np.column_stack([4 * np.cos(turn), 4 * np.sin(turn), np.ones_like(turn)])
    right, up, back, _ = np.moveaxis(oriented(centres, (0, 0, 1), centres), -1, 0)
    poses = np.stack([-up, right, back, centres, 0 * up + (32, 32, 40)], axis=-1).reshape(-1, 15)
    (folder / "images").mkdir()
    np.save(folder / "poses_bounds.npy", np.hstack([poses, np.tile([3, 5], (len(greys), 1))]))
    inside = np.hypot(*(np.indices((32, 32)) - 15.5)) < 9
    for i, grey in enumerate(greys):
        image = Image.fromarray(np.uint8(np.where(inside, grey, 255)))
        image.convert("RGB").save(folder / f"images/{i:02}.png")


@pytest.mark.parametrize("steady", [True, False])
def test_a_cut_out_gets_its_file_and_a_warning_only_if_its_light_changes(tmp_path, steady):
    shaded = 130 + 60 * np.cos(np.linspace(0, 2 * np.pi, 48))
    write_ball(tmp_path, shaded * np.resize([1, 1 if steady else 0.7], 48))
    assert choose(tmp_path, [])[0] == ["blender", "fast", "cutout"]
    warning = light_warning(load_scene(tmp_path, Config()))
    assert warning is None if steady else ".png and " in warning


def test_milk_is_found_to_be_lit_unevenly(shared):
    warning = light_warning(load_scene(shared / "data/milk", Config(factor=8)))
    print(warning)
    assert "brightness differs" in warning
