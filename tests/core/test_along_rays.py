"""Posts, step functions, rendering and schedules, against closed forms."""

from functools import partial

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddnerf_jax.core import losses, schedules, spacing, stepfun, volume
from tests.core.quick import jit

SPACINGS = {
    "linear": jit(spacing.linear_edges, static_argnums=2),
    "disparity": jit(spacing.disparity_edges, static_argnums=2),
    "unbounded": jit(partial(spacing.unbounded_edges, gamma=2.0), static_argnums=2),
}


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("linear", [1, 3.25, 5.5, 7.75, 10]),
        ("disparity", 1 / np.linspace(1, 0.1, 5)),
        ("unbounded", [1, 1.5, 2, 2 + 8 * (1 - np.log(5) / np.log(9)), 10]),
    ],
)
def test_spacing(name, expected):
    assert_allclose(SPACINGS[name](np.ones(1), np.full(1, 10.0), 4), expected, rtol=1e-6)


@pytest.mark.parametrize("name", SPACINGS)
@pytest.mark.parametrize("n", [1, 127])
def test_edges_run_in_order_from_near_to_far(name, n):
    bounds = [(2, 6), (0, 1), (0, 1e4), (0.2, 30), (3.3, 3.3), (0.7, 0.700001), (0, 0), (5, 1e6)]
    near, far = np.float32(bounds).T[..., None]
    t = np.asarray(SPACINGS[name](near, far, n))
    assert t.shape == (len(bounds), n + 1)
    assert (np.diff(t) >= 0).all()
    assert_allclose(t[:, [0, -1]], bounds, rtol=1e-6)


def test_jitter_spans_the_neighbouring_middles():
    t, jitter = np.array([0.0, 2, 6]), np.array([[0.0], [0.5], [1]]) * np.ones(3)
    expected = [[0, 1, 4], [0.5, 2.5, 5], [1, 4, 6]]
    assert_allclose(jit(spacing.jitter_edges)(t, jitter), expected)


def test_filters():
    weights = np.array([1.0, 0, 0, 4, 2])
    assert_allclose(jit(stepfun.max_blur)(weights), [1, 0.5, 2, 4, 3])
    assert_allclose(jit(stepfun.blur)(weights), [0.9, 0.1, 0.4, 3.4, 2.2], rtol=1e-6)


def test_quantiles_keep_to_their_strata_and_below_one():
    q = np.asarray(stepfun.quantiles(4, np.float32([0, 0.5, 0.2, 1 - 2**-24])))
    assert_allclose(q, [0, 0.375, 0.55, 1], rtol=1e-6)
    assert q[-1] < 1


@pytest.mark.parametrize(
    ("weights", "cdf"), [([1, 0, 2, 1], [0, 0.25, 0.25, 0.75, 1]), ([0] * 4, np.linspace(0, 1, 5))]
)
def test_histogram_sampler_against_interpolation(weights, cdf):
    t, q = np.array([2, 2.5, 4, 4.2, 6]), np.linspace(0, 0.99, 40)
    edges = jit(stepfun.sample_histogram)(t, np.float32(weights), q)
    assert_allclose(edges, np.interp(q, cdf, t), rtol=1e-6)


@pytest.mark.parametrize("density", [1e-8, 0.3, 1e30])
def test_uniform_fog_follows_beers_law(density):
    t, direction = np.array([2, 2.5, 4, 4, 6]), np.array([0.0, 3, 4])
    weights = jit(volume.compute_weights)(np.full(4, density), t, direction)
    opacity = -np.expm1(-5 * density * (t - 2))
    assert_allclose(weights, np.diff(opacity), rtol=1e-5)
    rgb, background = np.array([0.2, 0.4, 0.9]), np.array([1, 0, 0.5])
    color = jit(volume.composite)(weights, np.tile(rgb, (4, 1)), background)
    assert_allclose(color, opacity[-1] * rgb + (1 - opacity[-1]) * background, atol=1e-6)


def test_edges_out_of_order_by_rounding_get_no_negative_weight():
    t = np.float32([3, 3 + 5e-7, 3 + 2.5e-7, 4, 5])
    assert np.min(jit(volume.compute_weights)(np.full(4, 1e3), t, np.ones(3))) == 0


def test_distance_is_a_weighted_mean_or_far():
    weights, positions = np.array([[0.1, 0.3], [0, 0]]), np.array([[2.0, 4], [2, 4]])
    distance = jit(volume.expected_distance)(weights, positions, np.full((2, 1), 6.0))
    assert_allclose(distance, [3.5, 6], rtol=1e-6)


def test_squared_error_averages_the_channels():
    assert_allclose(jit(losses.squared_error)(np.array([[1.0, 2, 3]]), np.ones(3)), [5 / 3])


def test_learning_rate():
    steps = np.array([0, 50, 500, 1000, 2000])
    plain = 1e-2 * 0.01 ** np.array([0, 0.05, 0.5, 1, 1])
    assert_allclose(schedules.learning_rate(steps, steps / 1000, 1e-2, 1e-4), plain, rtol=1e-5)
    delayed = schedules.learning_rate(steps, steps / 1000, 1e-2, 1e-4, 150, 0.2)
    assert_allclose(delayed, plain * [0.2, 0.6, 1, 1, 1], rtol=1e-5)


def test_a_linear_schedule_stays_at_its_final_value():
    u = schedules.linear(np.array([0, 0.25, 0.75, 1, 2]), 1.7, 1.1, 0.75)
    assert_allclose(u, [1.7, 1.5, 1.1, 1.1, 1.1], rtol=1e-6)
