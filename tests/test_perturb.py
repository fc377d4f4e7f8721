import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation
from skimage.color import rgb2xyz

from benchmarks import perturb
from ddnerf_jax.config import Config
from ddnerf_jax.data.scene import load_scene
from tests.release.pinned import FIXTURES


@pytest.mark.parametrize("name", ["forward_facing", "unbounded"])
def test_a_perturbed_copy_differs_in_its_training_views_alone(name, tmp_path):
    shutil.unpack_archive(FIXTURES / f"scene_{name}.zip", tmp_path / "clean")
    perturb.perturb(tmp_path / "clean", tmp_path / "noisy", 2, stops=0.4, degrees=0.3)
    clean = load_scene(tmp_path / "clean", Config(factor=2))
    noisy = load_scene(tmp_path / "noisy", Config(factor=2), clean.space)
    for split, degrees in [("train", 0.3), ("test", 0)]:
        a, b = clean.views(split), noisy.views(split)
        before, after = a.cameras.camtoworld, b.cameras.camtoworld
        turns = Rotation.from_matrix(before[..., :3].transpose(0, 2, 1) @ after[..., :3])
        np.testing.assert_allclose(turns.as_rotvec(degrees=True).std(0), degrees, atol=1e-3)
        np.testing.assert_allclose(after[..., 3], before[..., 3], atol=1e-6)
        gains = [rgb2xyz(b.image(i, 1.0)) / rgb2xyz(a.image(i, 1.0)) for i in range(len(before))]
        stops = np.log2(np.median(gains, axis=(1, 2, 3)))
        assert stops.std() == pytest.approx(0.4 if degrees else 0, abs=0.02)
