"""f_dd, its sampler and the KL, against SciPy and quadrature."""

import itertools

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from ddnerf_jax.core import losses, mixture, stepfun, volume
from ddnerf_jax.core.mixture import Mixture
from tests.core.quick import jit

sample = jit(mixture.sample_mixture)
cdf = jit(mixture.mixture_cdf)
masses = jit(mixture.mixture_masses)
kl = jit(losses.distribution_kl)
kl_and_gradient = jit(jax.value_and_grad(losses.distribution_kl))

RAY = Mixture._make(
    np.array(values)
    for values in (
        [2, 2.5, 3.7, 4, 6],  # t
        [0.1, 0.4, 0.05, 0.2],  # weights
        [0.02, 0.6, 0.99, 0.3],  # mu
        [0.3, 0.05, 1.7, 0.2],  # sigma
    )
)
POSTS = np.array([2, 2.2, 3.2, 3.25, 4.5, 6])
FINE = np.array([0.05, 0.3, 0.2, 0, 0.1])


def truncnorm(mu, sigma):
    return stats.truncnorm(-mu / sigma, (1 - mu) / sigma, mu, sigma)


def scipy_cdf(ray, t):
    x = (t[:, None] - ray.t[:-1]) / np.diff(ray.t)
    return truncnorm(ray.mu, ray.sigma).cdf(x) @ ray.weights / ray.weights.sum()


def scipy_kl(ray):
    estimate = np.diff(scipy_cdf(ray, POSTS))
    return stats.entropy(FINE, estimate)


def test_one_gaussian_against_scipy():
    mu, sigma, p = np.meshgrid([0, 0.2, 0.5, 1], [0.001, 0.05, 1, 1.7], np.linspace(0, 1, 21))
    expected = truncnorm(mu, sigma)
    quantile = jit(mixture.truncated_inverse_cdf)(p, mu, sigma)
    assert_allclose(quantile, expected.ppf(p), atol=2e-6)
    assert_allclose(jit(mixture.truncated_cdf)(p, mu, sigma), expected.cdf(p), atol=2e-6)
    mean = jit(mixture.truncated_mean)(mu[..., 0], sigma[..., 0])
    assert_allclose(mean, truncnorm(mu[..., 0], sigma[..., 0]).mean(), atol=2e-6)


def test_sampler_inverts_scipys_cdf_and_its_own():
    q = np.linspace(0, 1, 201)
    t = sample(RAY, q)
    assert_allclose(scipy_cdf(RAY, np.asarray(t, float)), q, atol=1e-5)
    assert_allclose(cdf(RAY, t), q, atol=1e-5)


def test_cdf_and_masses_against_scipy_within_and_beyond_the_ray():
    t = np.linspace(1, 7, 61)
    assert_allclose(cdf(RAY, t), scipy_cdf(RAY, t), atol=1e-5)
    assert_allclose(masses(RAY, t), np.diff(scipy_cdf(RAY, t)), atol=1e-5)


def test_small_masses_behind_large_ones_survive():
    ray = RAY._replace(weights=np.array([1, 1e-9, 2e-9, 3e-9]))
    assert_allclose(masses(ray, ray.t), ray.weights, rtol=1e-5)


def test_expected_depth_by_quadrature():
    t = np.linspace(2, 6, 8001)
    expected = 2 + integrate.trapezoid(1 - scipy_cdf(RAY, t), t)
    means = jit(mixture.interval_means)(RAY)
    depth = jit(volume.expected_distance)(RAY.weights, means, RAY.t[-1:])
    assert_allclose(depth, expected, atol=1e-5)


def test_kl_against_scipy():
    assert_allclose(kl(RAY, POSTS, FINE), scipy_kl(RAY), rtol=1e-4)
    assert abs(kl(RAY, POSTS, 0.3 * np.diff(scipy_cdf(RAY, POSTS)))) < 1e-5


def test_normalized_kl_ignores_the_mass_outside_the_fine_edges():
    posts = np.array([2.3, 2.6, 3.2, 3.25, 3.9, 4.5])
    inside = np.diff(scipy_cdf(RAY, posts))
    normalized = jit(jax.value_and_grad(losses.normalized_kl))
    assert_allclose(normalized(RAY, posts, FINE)[0], stats.entropy(FINE, inside), rtol=1e-3)
    # A perfect prediction is at rest, where the plain KL would still move σ.
    value, grad = normalized(RAY, posts, inside)
    assert abs(value) < 1e-4 and np.abs(grad.sigma).max() < 1e-2
    assert np.abs(kl_and_gradient(RAY, posts, inside)[1].sigma).max() > 0.05


def test_kl_gradient_is_exact_and_spares_the_fine_pass():
    grad, *fine = jit(jax.grad(losses.distribution_kl, (0, 1, 2)))(RAY, POSTS, FINE)
    assert not any(np.any(g) for g in fine)
    for name in ("weights", "mu", "sigma"):
        up, down = (
            np.array([scipy_kl(RAY._replace(**{name: x})) for x in getattr(RAY, name) + step])
            for step in (1e-6 * np.eye(4), -1e-6 * np.eye(4))
        )
        assert_allclose(getattr(grad, name), (up - down) / 2e-6, rtol=1e-3, atol=1e-4)


def test_inexact_gradient_holds_the_ends_constant():
    x, mu, sigma = 0.4, 0.1, 0.3
    value, slope = jit(
        jax.value_and_grad(lambda mu: mixture.truncated_cdf(x, mu, sigma, exact_gradient=False))
    )(mu)
    assert_allclose(value, truncnorm(mu, sigma).cdf(x), rtol=1e-5)
    assert_allclose(slope, -truncnorm(mu, sigma).pdf(x), rtol=1e-5)


@pytest.mark.parametrize(("coarse", "fine"), [(0, 1), (1, 0), (0, 0), (1e-20, 1), (1, 1e-20)])
def test_an_empty_ray_adds_nothing(coarse, fine):
    ray = RAY._replace(weights=coarse * RAY.weights)
    value, grad = kl_and_gradient(ray, POSTS, fine * FINE)
    assert value == 0 and not any(np.any(g) for g in grad)


def test_awkward_rays_give_sorted_edges_and_finite_gradients():
    edges = [[2, 3, 4, 5, 6], [0, 0, 1, 1, 1], [3, 3, 3, 3, 3], [0, 1e-11, 1e-7, 1, 1e6]]
    scales = [0, 1e-38, 1e-20, 1.1e-10, 1e-6, 1]
    weights = [s * np.array(w) for s in scales for w in ([1, 0, 0, 0], [0, 0.5, 0, 0.5])]
    raws = [np.full(4, raw) for raw in (-1e4, -20, 0, 20, 1e4)]
    cases = itertools.product(edges, weights, raws, raws)
    t, *inputs = (np.float32(column) for column in zip(*cases, strict=True))
    q = np.float32([0, 1e-30, 1e-7, 0.25, 0.5, 0.5, 0.75, 1 - 1e-7, 1])

    def total(weights, mu_raw, sigma_raw):
        f_dd = mixture.mixture_from_raw(t, weights, mu_raw, sigma_raw)
        fine = mixture.sample_mixture(f_dd, q)
        depth = volume.expected_distance(weights, mixture.interval_means(f_dd), t[:, -1:])
        loss = losses.distribution_kl(f_dd, fine, np.ones((len(t), 8)))
        return fine.sum() + depth.sum() + loss.sum(), (fine, depth, loss)

    grads, (fine, depth, loss) = jit(jax.grad(total, (0, 1, 2), has_aux=True))(*inputs)
    assert all(np.isfinite(x).all() for x in (*grads, depth, loss))
    fine = np.asarray(fine)
    assert (np.diff(fine) >= 0).all() and (fine >= t[:, :1]).all() and (fine <= t[:, -1:]).all()


def test_random_edges_are_sorted():
    rng = np.random.default_rng(0)
    shape = (500, 32)
    t = np.sort(rng.uniform(2, 6, (500, 33)))
    weights = rng.random(shape) ** 20 * (rng.random(shape) < 0.5)

    @jax.jit
    def edges(t, weights, raw, jitter):
        q = stepfun.quantiles(65, jitter)
        f_dd = mixture.mixture_from_raw(t, weights, *raw)
        return mixture.sample_mixture(f_dd, q), stepfun.sample_histogram(t, weights, q)

    for fine in edges(t, weights, rng.normal(0, 5, (2, *shape)), rng.random((500, 65))):
        assert (np.diff(fine) >= 0).all()
