import numpy as np

from ddnerf_jax.cameras.exposure import LocalExposure
from tests.training.examples import CAMERAS


def along_a_line(x):
    cameras = CAMERAS.take(np.zeros(len(x), int))
    cameras.camtoworld[:, 0, 3] = x
    return cameras


def test_a_drift_is_followed_near_the_cameras_and_fades_away_from_them():
    x = np.linspace(-1, 1, 60)
    exposure = LocalExposure(along_a_line(x), np.outer(np.sin(3 * x), [0.2, 0.1, 0]))
    between, far = np.log(exposure(along_a_line([0.4, 30])))
    np.testing.assert_allclose(between, np.sin(1.2) * np.array([0.2, 0.1, 0]), atol=0.005)
    assert not far.any()


def test_gains_that_ignore_the_place_predict_next_to_nothing():
    x, gains = np.linspace(-1, 1, 60), np.random.default_rng(0).normal(0, 0.3, (60, 3))
    predicted = LocalExposure(along_a_line(x), gains - gains.mean(0))(along_a_line(x + 0.01))
    assert np.abs(np.log(predicted)).max() < 0.05
