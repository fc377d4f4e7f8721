"""Frustums, encodings and the contraction, against Monte-Carlo, NumPy and a Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddnerf_jax.core import contraction, encoding, frustum

cast_rays = jax.jit(frustum.cast_rays, static_argnums=4)
pos_enc = jax.jit(encoding.pos_enc, static_argnums=(1, 2, 3))
integrated_pos_enc = jax.jit(encoding.integrated_pos_enc, static_argnums=(2, 3))


@pytest.mark.parametrize("shape", ["cone", "cylinder"])
@pytest.mark.parametrize("edges", [(0.0, 1.0), (0.5, 3.0), (4.0, 4.1)])
def test_moments_against_monte_carlo(shape, edges):
    origin, direction, radius = np.array([0.3, -1, 2]), np.array([0.2, -0.9, 1.4]), 0.6
    along, out, turn = np.random.default_rng(0).random((3, 200_000, 1))
    power = 3 if shape == "cone" else 1  # The volume before t grows as t**power.
    t = (edges[0] ** power * (1 - along) + edges[1] ** power * along) ** (1 / power)
    r = radius * np.sqrt(out) * (t if shape == "cone" else 1)
    _, u, v = np.linalg.svd(direction[None])[2]
    across = np.cos(2 * np.pi * turn) * u + np.sin(2 * np.pi * turn) * v
    points = origin + t * direction + r * across

    mean, var = cast_rays(np.array(edges), origin, direction, np.array([radius]), shape)
    assert_allclose(mean[0], points.mean(0), atol=0.01)
    assert_allclose(var[0], points.var(0), rtol=0.015)


def test_frustums_of_no_length_are_finite():
    def total(t):
        mean, var = frustum.cast_rays(t, jnp.zeros(3), jnp.array([0, 0, 1.0]), jnp.ones(1))
        return mean.sum() + var.sum(), var

    t = np.array([0, 0, 1e-20, 1e-9, 2, 2, 1e10])
    grad, var = jax.jit(jax.grad(total, has_aux=True))(t)
    assert np.isfinite(grad).all() and np.isfinite(var).all() and np.min(var) >= 0


def waves(x, degrees):
    angles = np.concatenate([2.0**degree * x for degree in degrees], axis=-1)
    return np.concatenate([np.sin(angles), np.cos(angles)], axis=-1)


def test_ipe_against_monte_carlo():
    mean, var = np.array([0.4, -1.3, 2.2]), np.array([0.5, 0.02, 0.001])
    points = np.random.default_rng(0).normal(mean, np.sqrt(var), (100_000, 3))
    expected = waves(points, range(-1, 5)).mean(0)
    assert_allclose(integrated_pos_enc(mean, var, -1, 5), expected, atol=0.01)


@pytest.mark.parametrize("dims", [1, 2, 4])
def test_plain_encoding_in_any_dimension(dims):
    x = np.random.default_rng(0).normal(size=(5, dims)).astype(np.float32)
    expected = np.concatenate([x, waves(x.astype(float), range(10))], axis=-1)
    assert_allclose(pos_enc(x, 0, 10, True), expected, atol=1e-6)


def test_encoding_of_no_degrees_is_the_input():
    x = np.float32([[1, 2, 3]])
    assert_allclose(pos_enc(x, 0, 0, True), x)


@jax.jit
def sine_and_slope(x):
    return jax.jvp(lambda x: encoding.pos_enc(x, 0, 1, False), (x,), (jnp.ones_like(x),))


@pytest.mark.parametrize(("reach", "tolerance"), [(7, 1e-6), (1e3, 1e-6), (2e5, 2e-6), (2e6, 1e-4)])
def test_sine_and_its_gradient_against_numpy(reach, tolerance):
    seams = np.arange(-8, 9) * np.pi / 2
    x = np.concatenate([np.random.default_rng(0).uniform(-reach, reach, 20_000), seams])
    x = x.astype(np.float32)[:, None]
    value, slope = sine_and_slope(x)
    expected = waves(x.astype(float), [0])
    assert_allclose(value, expected, rtol=0, atol=tolerance)
    assert_allclose(slope, expected[:, ::-1] * [1, -1], rtol=0, atol=2 * tolerance)


def test_sine_stays_bounded_where_float32_has_no_phase_left():
    x = np.float32(np.outer([1, -1], np.logspace(6, 38, 500))).reshape(-1, 1)
    value, slope = sine_and_slope(x)
    assert np.abs(value).max() < 1.0001 and np.abs(slope).max() < 1.0001


def test_float64_encoding_keeps_its_precision():
    x = np.array([[0.1, 123.456]])
    with jax.enable_x64(True):
        assert_allclose(pos_enc(x, 0, 4, False), waves(x, range(4)), rtol=0, atol=1e-12)


def test_contraction_against_its_jacobian():
    def contract(x):
        r = np.linalg.norm(x, axis=-1, keepdims=True)
        return np.where(r > 1, (2 - 1 / r) * x / r, x)

    rng = np.random.default_rng(0)
    mean = rng.normal(size=(40, 3)) * np.logspace(-1, 2, 40)[:, None]
    var = rng.random((40, 3))
    step = 1e-6 * np.eye(3)
    jacobian = (contract(mean[:, None] + step) - contract(mean[:, None] - step)) / 2e-6
    result = jax.jit(contraction.contract_gaussians)(frustum.Gaussians(mean, var))
    assert_allclose(result.mean, contract(mean), rtol=1e-5)
    assert_allclose(result.var, np.einsum("bij,bi->bj", jacobian**2, var), rtol=1e-3)


def test_contraction_has_a_gradient_at_the_origin():
    def total(mean):
        return sum(map(jnp.sum, contraction.contract_gaussians(frustum.Gaussians(mean, mean + 1))))

    assert_allclose(jax.jit(jax.grad(total))(np.zeros(3)), 2)
