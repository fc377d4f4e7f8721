"""The core against what the authors' own programs gave."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddnerf_jax.core import encoding, frustum, losses, mixture, schedules, spacing, stepfun, volume
from tests.reference import reference


@pytest.fixture
def encoded():
    return reference("mipnerf_encoding")


@pytest.fixture
def rendered():
    return reference("mipnerf_rendering")


@pytest.fixture(params=["float64", "float32"])
def sampled(request):
    """The sampler's arrays at one precision, and the tolerance that suits it."""
    double = request.param == "float64"
    arrays = reference("ddnerf_sampler")
    with jax.enable_x64(double):
        yield {k: v.astype(request.param) for k, v in arrays.items()}, 1e-9 if double else 2e-5


@pytest.mark.parametrize("shape", ["cone", "cylinder"])
def test_gaussians(encoded, shape):
    inputs = [encoded[key] for key in ("t", "origins", "directions", "radii")]
    mean, var = jax.jit(frustum.cast_rays, static_argnums=4)(*inputs, shape)
    assert_allclose(mean, encoded[f"{shape}_means"], atol=1e-5)
    assert_allclose(var, encoded[f"{shape}_variances"], rtol=1e-4)


def test_encodings(encoded):
    ipe = jax.jit(encoding.integrated_pos_enc, static_argnums=(2, 3))
    features = ipe(encoded["cone_means"], encoded["cone_variances"], 0, 16)
    assert_allclose(features, encoded["cone_ipe_deg_0_to_16"], atol=1e-4)
    view = jax.jit(encoding.pos_enc, static_argnums=(1, 2))(encoded["viewdirs"], 0, 4)
    assert_allclose(view, encoded["viewdirs_pe_deg_0_to_4"], atol=1e-5)


def test_rendering(rendered):
    @jax.jit
    def render(density, t, directions, rgb):
        weights = volume.compute_weights(density, t, directions)
        smoothed = stepfun.max_blur(weights) + 0.01
        return {
            "weights": weights,
            "acc": weights.sum(-1),
            "color_on_black": volume.composite(weights, rgb, 0.0),
            "color_on_white": volume.composite(weights, rgb, 1.0),
            "distance": volume.expected_distance(weights, stepfun.middles(t), t[:, -1:]),
            "resampled_t": stepfun.sample_histogram(t, smoothed, stepfun.quantiles(9)),
        }

    outputs = render(*(rendered[key] for key in ("density", "t", "directions", "rgb")))
    for key, value in outputs.items():
        assert_allclose(value, rendered[key], rtol=1e-5, atol=1e-6, err_msg=key)


def test_learning_rate(rendered):
    steps = rendered["lr_steps"]
    rates = schedules.learning_rate(steps, steps / 200_000, 5e-4, 5e-6, 2500, 0.01)
    assert_allclose(rates, rendered["lr"], rtol=1e-5)


def coarse(arrays):
    return [arrays[key] for key in ("t_coarse", "weights_coarse", "mu_raw", "sigma_raw")]


def test_fine_posts(sampled):
    arrays, tolerance = sampled

    @jax.jit
    def posts(t, weights, mu_raw, sigma_raw, u):
        f_dd = mixture.mixture_from_raw(t, weights + 0.01, mu_raw, sigma_raw)
        fine = mixture.sample_mixture(f_dd._replace(sigma=u * f_dd.sigma), arrays["quantiles"])
        return spacing.pin_ends(fine, t[:, :1], t[:, -1:])

    t, weights, *raw = coarse(arrays)
    for name, blur, u in [("maxblur", stepfun.max_blur, 1.7), ("blur", stepfun.blur, 1.1)]:
        fine = posts(t, jax.jit(blur)(weights), *raw, u)
        assert fine.dtype == t.dtype
        assert_allclose(fine, arrays[f"t_fine_{name}_u{u}"], rtol=0, atol=tolerance)


def test_kl_and_its_gradients(sampled):
    arrays, tolerance = sampled
    fine = arrays["t_fine_blur_u1.1"], arrays["weights_fine"]

    def kl(*inputs):
        return losses.distribution_kl(mixture.mixture_from_raw(*inputs), *fine, 1e-12).mean()

    value, grads = jax.jit(jax.value_and_grad(kl, (1, 2, 3)))(*coarse(arrays))
    assert_allclose(value, arrays["kl"], rtol=tolerance)
    for name, grad in zip(("weights_coarse", "mu_raw", "sigma_raw"), grads, strict=True):
        assert_allclose(grad, arrays[f"kl_grad_{name}"], rtol=10 * tolerance, atol=tolerance)


def test_default_epsilon_barely_moves_the_kl(sampled):
    arrays, _ = sampled
    f_dd = jax.jit(mixture.mixture_from_raw)(*coarse(arrays))
    kl = jax.jit(losses.distribution_kl)(f_dd, arrays["t_fine_blur_u1.1"], arrays["weights_fine"])
    assert_allclose(np.mean(np.asarray(kl)), arrays["kl"], rtol=1e-4)


def test_sum_of_squares(sampled):
    arrays, tolerance = sampled
    penalty = jax.jit(losses.raw_penalty)(arrays["mu_raw"], arrays["sigma_raw"])
    assert_allclose(np.mean(np.asarray(penalty)), arrays["sum_of_squares"], rtol=tolerance)


def test_unbounded_posts(sampled):
    arrays, tolerance = sampled
    posts = jax.jit(spacing.unbounded_posts, static_argnums=2)
    t = posts(np.array([0.2]), np.array([30.0]), 16, 2.0)
    assert_allclose(t, arrays["unbounded_t_near0.2_gamma2_far30_n16"], rtol=tolerance)
