"""What sparse points say between them, and the batches that carry it."""

import numpy as np
import pytest

from ddnerf_jax import Config
from ddnerf_jax.data.drawing.depth_hints import make_hints
from ddnerf_jax.data.frame.points import Observations
from ddnerf_jax.data.views import Views
from tests.data.drawing.places import PLACES
from tests.training.examples import CAMERAS

RANDOM = np.random.default_rng(0)


def hints_of(depth):
    """Camera 0 stands at z = 4 and looks down. It sees 200 points, and the others none."""
    x, y = RANDOM.uniform(0, 16, (2, 200))
    directions = np.column_stack([(x - 8) / 20, (8 - y) / 20, -np.ones(200)])
    points = [0, 0, 4] + depth(directions)[:, None] * directions
    return make_hints(Observations(np.zeros(200, int), x, y, points, 0 * x), CAMERAS, 0.02)


def test_points_are_drawn_all_over_a_plane_and_not_across_a_step():
    hints = hints_of(lambda d: np.where(d[:, 0] < 0, 2, 4 / (1 + 0.5 * d[:, 1])))
    index, x, y, points = hints.draw(RANDOM, 4000)
    on_step, on_slope = np.abs(points[:, 2] - 2), np.abs(points[:, 2] - 0.5 * points[:, 1])
    assert not index.any() and np.mean(np.minimum(on_step, on_slope) < 1e-6) > 0.98
    assert len(np.unique(x.round(4))) > 1500
    np.testing.assert_allclose(8 + 20 * points[:, 0] / (4 - points[:, 2]), x, atol=1e-3)
    left, right, unseen = hints.nearest_at(
        np.array([0, 0, 1]), np.array([[0.1, 0.5], [0.9, 0.5], [1, 1]])
    )
    assert 2 < left < 2.2 and 3.7 < right < 4.6 and unseen == 0


def test_scattered_points_make_hardly_a_flat_triangle():
    assert len(hints_of(lambda d: RANDOM.uniform(2, 6, len(d))).triangles) < 8


@pytest.mark.parametrize("place", PLACES)
def test_a_batch_has_parallelograms_that_are_plain_where_the_image_is(place):
    image = np.zeros((3, 16, 16, 3), np.uint8)
    image[:, :, 8:] = 255
    views = Views(
        list("abc"), CAMERAS, np.ones(3, "f"), None, image.reshape(-1, 3), 256 * np.arange(4), None
    )
    config = Config(batch_size=800, plane_loss_mult=1.0, plane_span=0.4, depth_loss_mult=1.0)
    hints = hints_of(lambda d: np.full(len(d), 4.0))
    batch, guides, _ = PLACES[place](views, config, hints)
    index, x, y, plain = (v[:200].reshape(50, 4) for v in (*batch[:3], guides.plain))
    assert (
        not np.ptp(index, axis=1).any() and not plain[:, 1:].any() and not guides.plain[200:].any()
    )
    assert not (x @ [1, -1, -1, 1]).any() and not (y @ [1, -1, -1, 1]).any()
    one_side = np.ptp(x // 8, axis=1) == 0
    assert 0 < one_side.sum() < 50
    np.testing.assert_allclose(plain[:, 0], one_side, atol=1e-6)
    assert guides.point[:, 3].sum() == round(800 * config.depth_fraction)
    rows = guides.point[:, 3] == 1  # The points lie at z = 0, which camera 0 sees 5 pixels to 1.
    np.testing.assert_allclose(batch.x[rows] + 0.5, 8 + 5 * guides.point[rows, 0], atol=0.501)
    assert (guides.nearest[batch.index == 0] >= 4).all()
