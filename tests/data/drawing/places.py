"""A batch as a host draws it, and as a device does."""

import dataclasses

import jax
import numpy as np

from ddnerf_jax.data.drawing.arrays import DeviceRandom
from ddnerf_jax.data.drawing.batches import draw, draw_span, generator
from ddnerf_jax.data.drawing.error_map import odds_at
from ddnerf_jax.machine import devices


def _draw(views, config, random, hints, tiles, errors):
    odds = tiles and odds_at(tiles, errors, 1, config)
    span = draw_span(views, config, random)
    return draw(views, config, random, span, config.batch_size, hints, odds)


def on_host(views, config, hints=None, tiles=None, errors=None):
    return _draw(views, config, generator(config, 1), hints, tiles, errors)


def on_device(views, config, hints=None, tiles=None, errors=None):
    @jax.jit(compiler_options=devices.effort(0))
    def program(views, *rest):
        return _draw(views, config, DeviceRandom(jax.random.key(0)), *rest)

    arrays = dataclasses.replace(views, names=[], levels=None)
    return jax.tree.map(np.asarray, program(arrays, hints, tiles, errors))


PLACES = {"host": on_host, "device": on_device}
