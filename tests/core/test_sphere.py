"""The unit sphere and the coordinates beyond it, against the points that they name."""

import numpy as np
from numpy.testing import assert_allclose

from ddnerf_jax.core import sphere
from ddnerf_jax.core.rays import Rays
from tests.core.quick import jit


def make_rays(origins, directions, near=0.0):
    ones = np.ones((len(origins), 1), np.float32)
    origins, directions = np.float32(origins), np.float32(directions)
    return Rays(origins, directions, directions, ones, ones, near * ones, 8 * ones)


def test_inverted_points_lie_on_the_ray_at_their_radius():
    rng = np.random.default_rng(0)
    rays = make_rays(rng.uniform(-0.55, 0.55, (20, 3)), rng.normal(size=(20, 3)))
    s = np.tile(np.float32([1, 0.5, 0.02, 0]), (20, 1))
    t, inverted = np.array(jit(sphere.distance_at)(rays, s)), jit(sphere.inverted_points)(rays, s)
    points = rays.origins[:, None] + t[..., None] * rays.directions[:, None]
    radii = np.linalg.norm(points, axis=-1, keepdims=True)
    assert (t > 0).all()
    assert_allclose(np.concatenate([points / radii, 1 / radii], -1), inverted, atol=1.1e-3)
    assert_allclose(jit(sphere.crossing)(rays)[1], t[:, :1], rtol=1e-5)


def test_crossings_from_inside_from_outside_past_the_sphere_and_away_from_it():
    origins = [(0, 0, 0), (-3, 0.6, 0), (-3, 2, 0), (3, 0, 0)]
    enters, leaves = jit(sphere.crossing)(make_rays(origins, [(2, 0, 0)] * 4, near=0.1))
    assert_allclose(
        np.hstack([enters, leaves]), [(0.1, 0.5), (1.1, 1.9), (1.5, 1.5), (0.1, 0.1)], 1e-5
    )
