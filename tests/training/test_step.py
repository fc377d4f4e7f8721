"""The gradient of a batch, and the optimiser's step."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from ddnerf_jax.config import Config
from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.settings import load_settings
from ddnerf_jax.training.state import apply_gradients, fresh_state
from ddnerf_jax.training.step import summed_gradients
from tests.jobs.running import TINY
from tests.training.examples import CAMERAS, SPACE, make_examples


def test_microbatches_give_the_loss_and_gradients_of_the_whole_batch(trained):
    run, n = load_run(trained), 10
    examples = make_examples(run.settings.method, n)

    def sums(microbatch_size):
        settings = load_settings([TINY], [f"Config.microbatch_size = {microbatch_size}"])
        found = jax.jit(lambda p, e: summed_gradients(p, CAMERAS, e, 0.5, settings, SPACE))(
            run.params, examples
        )
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(found)])

    whole = sums(n)
    assert np.count_nonzero(whole) > len(whole) / 2
    for microbatch_size in (5, 4):  # Three microbatches of 4 leave two rows to fill.
        assert_allclose(sums(microbatch_size), whole, rtol=1e-3, atol=1e-5)


@pytest.mark.parametrize(("loss", "grad"), [(np.nan, 1.0), (1.0, np.inf), (1.0, 1e30)])
def test_a_step_that_is_not_finite_changes_only_the_streak(loss, grad):
    step = jax.jit(lambda s, g, loss: apply_gradients(s, {"w": g}, loss, 0.1, Config()))
    state = step(fresh_state({"w": jnp.ones(2)}), jnp.array([2.0, -3.0]), 1.0)
    assert_allclose(state.params["w"], [0.9, 1.1], rtol=1e-5)
    skipped = step(state, jnp.array([1.0, grad]), loss)
    assert np.array_equal(ravel_pytree(skipped[:4])[0], ravel_pytree(state[:4])[0])
    assert (skipped.bad_streak, step(skipped, jnp.ones(2), 1.0).bad_streak) == (1, 0)


@pytest.mark.parametrize(
    ("limits", "clipped"), [({"grad_max_val": 3.5}, [3, -3.5]), ({"grad_max_norm": 1}, [0.6, -0.8])]
)
def test_gradients_are_clipped(limits, clipped):
    state = jax.jit(
        lambda g: apply_gradients(fresh_state(0 * g), g, jnp.ones(()), 0.1, Config(**limits))
    )(np.array([3.0, -4.0]))
    assert_allclose(state.adam_mu, 0.1 * np.array(clipped), rtol=1e-5)
