"""The total loss, against the same sum worked out in NumPy from the render."""

import dataclasses

import jax
import numpy as np
import pytest

from ddnerf_jax import load_settings, pixel_rays
from ddnerf_jax.core import schedules
from ddnerf_jax.training.loss import loss_and_stats, parameter_penalty
from ddnerf_jax.training.state import init_state
from tests.jobs.running import TINY
from tests.training.examples import CAMERAS, SPACE, make_examples


@pytest.mark.parametrize(
    ("model", "channels", "kind"), [("ddnerf", 1, "unbounded"), ("mipnerf", 3, "bounded")]
)
def test_the_total_loss(model, channels, kind):
    bindings = ["coarse_loss_mult = 0.3", "opacity_loss_mult = 2.0", f"model = '{model}'"]
    settings = load_settings([TINY], [f"Config.{binding}" for binding in bindings])
    method, space = settings.method, dataclasses.replace(SPACE, kind=kind)
    examples = pixels, background, noise, _ = make_examples(method, 12)

    @jax.jit
    def run():
        params = init_state(method, 0).params
        rays = pixel_rays(CAMERAS, space, pixels.index, pixels.x, pixels.y)
        found = loss_and_stats(params, CAMERAS, examples, 0.5, settings, space)
        return found, method.apply(params, rays, 0.5, noise)

    (loss, (stats, _)), (levels, terms) = jax.device_get(run())
    target = pixels.rgb + (1 - pixels.alpha) * background
    coarse, fine = (
        np.mean((x.foreground + (1 - x.acc[:, None]) * background - target) ** 2, -1)
        for x in levels
    )
    expected = channels * (fine + 0.3 * coarse) + 0.1 * terms.get("de", 0)
    if kind == "unbounded":
        expected += 2.0 * 0.5**2 * (pixels.alpha[:, 0] == 1) * (1 - levels[-1].acc) ** 2
    assert loss == pytest.approx(pixels.lossmult[:, 0] @ expected, rel=1e-5)
    assert stats["mse"] == pytest.approx(pixels.lossmult[:, 0] @ fine, rel=1e-5)


def test_weight_decay_is_the_mean_square_of_all_parameters():
    settings = load_settings([TINY], ["Config.weight_decay_mult = 0.25"])
    rng, shapes = np.random.default_rng(0), jax.eval_shape(lambda: init_state(settings.method, 0))
    params = jax.tree.map(lambda x: rng.normal(1, 2, x.shape).astype("f"), shapes.params)
    flat = np.concatenate([leaf.ravel() for leaf in jax.tree.leaves(params)])
    assert parameter_penalty(params, settings) == pytest.approx(0.25 * np.mean(flat**2), rel=1e-5)


def test_cosine_decay_after_a_warm_up():
    progress = np.array([0, 1 / 3, 0.5, 1])
    rates = schedules.learning_rate([0, 10, 50, 99], progress, 0.5, 0.1, 10, 0.2, cosine=True)
    np.testing.assert_allclose(rates, [0.2 * 0.5, 0.4, 0.3, 0.1], rtol=1e-5)
