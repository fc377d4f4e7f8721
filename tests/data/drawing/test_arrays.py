"""A device draws from the distribution that a host draws from."""

import dataclasses

import jax
import numpy as np

from ddnerf_jax import Config
from ddnerf_jax.data.drawing.arrays import DeviceRandom
from ddnerf_jax.data.drawing.error_map import ErrorMap
from tests.data.drawing.places import on_device, on_host
from tests.data.scenes import load


def test_a_billion_pixels_are_drawn_evenly_and_only_single_numbers_are_shared():
    @jax.jit
    def numbers(share):
        random = DeviceRandom(jax.random.key(0), share)
        return random.integers(10**6), random.integers(5, 10**9, 40_000)

    (a, first), (b, second) = jax.tree.map(np.asarray, [numbers(0), numbers(1)])
    assert a == b and np.mean(first == second) < 0.01
    counts, _ = np.histogram(np.r_[first, second], 10, (5, 10**9))
    np.testing.assert_allclose(counts, 8000, rtol=0.05)


def test_every_way_of_drawing_favours_the_same_pixels_and_weighs_them_alike(tiny_scene):
    views = load(tiny_scene).views("train")
    views = dataclasses.replace(views, keep=np.arange(len(views.pixels)) % 7 > 0)
    config = Config(
        batch_size=20_000, error_fraction=0.6, detail_fraction=0.3, detail_symmetric=True
    )
    errors = ErrorMap(views, config)
    errors.errors[:, : errors.tiles.first[1]] *= 5

    def totals(draw, seed=0):
        pixels, _, tiles = draw(
            views, dataclasses.replace(config, seed=seed), None, errors.tiles, errors.errors
        )
        mine = tiles >= 0
        assert mine.sum() == 12_000 and (errors.tiles.view[tiles] == pixels.index)[mine].all()
        places = views.place(*pixels[:3])
        np.testing.assert_allclose(255 * pixels.alpha, views.pixels[places, 3:], atol=1e-3)
        return np.array(
            [np.bincount(places, w, len(views.pixels)) for w in (None, pixels.lossmult[:, 0])]
        )

    for host, again, device in zip(
        totals(on_host), totals(on_host, 1), totals(on_device), strict=True
    ):
        chance = np.abs(again - host).mean()
        assert np.abs(device - host).mean() < 1.15 * chance < 0.6 * np.std(host)
