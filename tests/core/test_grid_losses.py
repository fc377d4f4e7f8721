import jax
import numpy as np
import pytest

from ddnerf_jax.core import losses
from ddnerf_jax.core.rays import Rays

RANDOM = np.random.default_rng(0)


def test_the_interlevel_loss_charges_what_overlapping_intervals_do_not_cover():
    t, weights = np.linspace(0, 1, 41), RANDOM.random(40) / 60
    t_fine, fine = np.sort(RANDOM.random(9)), RANDOM.random(8) / 6
    overlaps = (t[None, 1:] > t_fine[:-1, None]) & (t[None, :-1] < t_fine[1:, None])
    expected = np.sum(np.maximum(fine - overlaps @ weights, 0) ** 2 / fine)
    loss, (to_coarse, to_fine) = jax.jit(jax.value_and_grad(losses.interlevel_loss, (1, 3)))(
        t, weights, t_fine, fine
    )
    assert expected > 0.01 and loss == pytest.approx(expected, rel=1e-3)
    assert to_coarse.max() <= 1e-6 and to_coarse.min() < 0 and not to_fine.any()


def test_distortion_is_the_mean_distance_between_two_draws():
    t, weights = np.sort(RANDOM.random(7)), RANDOM.dirichlet(np.ones(6))
    index = RANDOM.choice(6, (2, 200_000), p=weights)
    a, b = RANDOM.uniform(t[index], t[index + 1])
    assert losses.distortion(t, weights) == pytest.approx(np.abs(a - b).mean(), rel=0.01)


def test_near_camera_falls_with_depth_and_spares_the_centre_and_rays_that_look_away():
    def costs(direction, t):
        rays = Rays(np.array([0, 0, 4.0]), np.array([0, 0, direction]), *[None] * 5)
        return losses.near_camera(rays, t, np.eye(6))

    t = np.arange(7.0)
    found = costs(-1.0, t)
    assert 1 > found[0] > found[1] > found[2] > 0 and not found[3:].any()
    np.testing.assert_allclose(costs(-2.0, t / 2), found)
    assert not costs(1.0, t).any()
