import jax
import numpy as np
import pytest

from ddnerf_jax.core import losses, priors
from ddnerf_jax.core.roulette import russian_roulette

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


def test_the_near_camera_loss_falls_with_depth_and_ends_where_it_is_told():
    t = np.arange(7.0)
    found = losses.near_camera(t, np.eye(6), 3.2)
    assert 1 > found[0] > found[1] > found[2] > 0 and not found[3:].any()
    np.testing.assert_allclose(losses.near_camera(t / 2, np.eye(6), 1.6), found)
    assert not losses.near_camera(t, np.eye(6), -4.0).any()  # A ray that looks away.


def test_roulette_drops_most_small_gradients_and_keeps_their_mean():
    rays, sizes = 20_000, np.array([0, 0.02, 0.3, 5], "f")
    zeros, uniform = np.zeros((rays, 4), "f"), RANDOM.random((rays, 1), "f")

    def gradient(cotangent):
        pull = jax.vjp(
            lambda d: russian_roulette(d, np.zeros((rays, 4, 3), "f"), uniform, 1.0)[0], zeros
        )
        return np.asarray(pull[1](zeros + cotangent)[0])

    found = gradient(sizes)
    np.testing.assert_allclose(found.mean(0), sizes, rtol=0.1)
    np.testing.assert_allclose(np.mean(found != 0, 0), np.minimum(sizes, 1), atol=0.01)
    assert np.isnan(gradient(np.float32("nan"))).all()


def test_sparse_depth_is_least_with_all_weight_at_the_point():
    disparity, target = np.array([2.0, 1.0, 0.5]), np.array(1.0)
    cost = priors.sparse_depth(disparity, np.vstack([np.eye(3), np.zeros(3)]), target, 1e-4)
    np.testing.assert_allclose(cost, [0.5, 0, 0.5, 1], atol=1e-3)


def test_curvature_is_zero_on_a_slanted_plane_alone():
    x, y = np.array([[0, 3, 1, 4, 0], [0, 1, -2, -1, 0]])
    plane = 5 + 0.3 * x - 0.2 * y
    assert priors.curvature(plane, 1e-3)[0] == pytest.approx(0, abs=1e-6)
    bent = priors.curvature(plane + 0.05 * x**2, 1e-3)
    assert bent[0] > 0.01 and not bent[2:].any()


def test_the_curvatures_gradient_survives_fusion_in_a_large_batch():
    weights, disparity = np.random.default_rng(0).uniform(0.1, 1, (2, 16384, 16)).astype("f")

    def loss(weights):
        acc = weights.sum(-1)
        mean = (weights * disparity).sum(-1) / acc
        return (priors.curvature(mean, 0.005) * disparity[:, 0] + (weights**2).sum(-1) * acc).sum()

    fused = jax.jit(jax.grad(loss))(weights) - jax.grad(loss)(weights)
    np.testing.assert_allclose(fused, 0, atol=1e-4)
