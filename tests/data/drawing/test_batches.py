import dataclasses

import numpy as np
import pytest

from ddnerf_jax.config import Config
from ddnerf_jax.data.drawing.batches import draw_batch
from ddnerf_jax.data.multiscale import write_multiscale
from ddnerf_jax.errors import UserError
from tests.data import scenes
from tests.data.scenes import PHOTOS, load

CONFIG = Config(batch_size=6000)


@pytest.fixture(scope="module")
def views(tmp_path_factory):
    """Transparent photos, each at three sizes."""
    folder = tmp_path_factory.mktemp("batches")
    photos = np.concatenate([PHOTOS, PHOTOS[::-1, ..., :1]], -1)
    write_multiscale(load(scenes.blender(folder / "one", photos=photos)), folder / "many", 3)
    return load(folder / "many").views("train")


def test_a_batch_holds_the_pixels_that_it_names(views):
    batch = draw_batch(views, CONFIG, 3)
    assert [field.dtype for field in batch] == [np.int32] * 3 + [np.float32] * 3
    for i in range(len(views)):
        mine = batch.index == i
        on_white = views.image(i, 1)[batch.y[mine], batch.x[mine]]
        np.testing.assert_allclose((batch.rgb + 1 - batch.alpha)[mine], on_white, atol=1e-6)


def test_each_scale_has_an_equal_part_in_the_loss(views):
    batch = draw_batch(views, CONFIG, 0)
    totals = np.bincount(np.array(views.levels)[batch.index], batch.lossmult[:, 0])
    np.testing.assert_allclose(totals / totals.sum(), 1 / 3, atol=0.04)
    assert (draw_batch(views, Config(disable_multiscale_loss=True), 0).lossmult == 1).all()


def test_masked_pixels_have_no_weight(views):
    masked = dataclasses.replace(views, keep=views.pixels[:, 3] > 100)
    batch = draw_batch(masked, Config(disable_multiscale_loss=True), 0)
    np.testing.assert_array_equal(batch.lossmult, batch.alpha > 100.5 / 255)


def test_a_batch_depends_only_on_the_seed_and_the_step(views):
    first = draw_batch(views, CONFIG, 5).x
    assert (draw_batch(views, CONFIG, 6).x != first).any()
    assert (draw_batch(views, dataclasses.replace(CONFIG, seed=1), 5).x != first).any()
    np.testing.assert_array_equal(draw_batch(views, CONFIG, 5).x, first)


def test_hosts_share_one_batch(views):
    parts = [draw_batch(views, CONFIG, 5, (host, 3)) for host in range(3)]
    for whole, *pieces in zip(draw_batch(views, CONFIG, 5), *parts, strict=True):
        np.testing.assert_array_equal(np.concatenate(pieces), whole)
    with pytest.raises(UserError, match="Config.batch_size.*7 hosts"):
        draw_batch(views, CONFIG, 5, (0, 7))


def test_single_image_batches(views):
    config = Config(batching="single_image", batch_size=64)
    chosen = [set(draw_batch(views, config, step).index) for step in range(300)]
    assert {len(indices) for indices in chosen} == {1} and len(set.union(*chosen)) == len(views)
