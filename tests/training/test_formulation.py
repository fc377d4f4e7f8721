"""The tuned step is the plain mathematics."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.plain import plain
from ddnerf_jax import Config, load_settings
from ddnerf_jax.training.state import apply_gradients, fresh_state, init_state
from ddnerf_jax.training.step import summed_gradients
from tests.training.examples import CAMERAS, SPACE, make_examples


def test_the_tuned_path_gives_the_plain_loss_and_gradients():
    sizes = ["MLP.net_width=16", "MLP.net_width_condition=8", "Model.num_samples=4"]
    sizes += ["Config.batch_size=10", "Config.microbatch_size=4", "Model.max_deg_point=4"]
    tuned = load_settings(["blender"], sizes)
    examples = make_examples(tuned.method, 10)
    params = jax.jit(lambda: init_state(tuned.method, 0).params)()
    ours, theirs = (
        jax.jit(lambda p, e, s=settings: summed_gradients(p, CAMERAS, e, 0.5, s, SPACE))(
            params, examples
        )
        for settings in (tuned, plain(tuned))
    )
    for a, b in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-3 * np.abs(b).max())


def test_the_optimiser_is_optaxs_adam_with_bad_steps_left_out():
    config = Config(grad_max_val=1.0, grad_max_norm=1.5)
    reference = optax.chain(optax.clip(1.0), optax.clip_by_global_norm(1.5), optax.adam(0.1))
    expected = jnp.arange(5.0)
    state, moments = fresh_state(expected), reference.init(expected)
    step = jax.jit(lambda state, grads: apply_gradients(state, grads, 1.0, 0.1, config))
    for grads in 2 * np.random.default_rng(0).normal(size=(4, 5)).astype("f"):
        state = step(state, grads * np.nan)
        assert state.bad_streak == 1
        state = step(state, grads)
        update, moments = reference.update(grads, moments)
        expected += update
    np.testing.assert_allclose(state.params, expected, atol=1e-5)
    assert (state.updates, state.bad_streak) == (4, 0)
