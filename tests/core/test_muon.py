import jax
import numpy as np
import pytest

from ddnerf_jax import Config, load_settings
from ddnerf_jax.core.muon import orthogonalise
from ddnerf_jax.training.state import apply_gradients, fresh_state

RANDOM = np.random.default_rng(0)


@pytest.mark.parametrize("scale", [1e-8, 1e3])
@pytest.mark.parametrize("shape", [(7, 12), (12, 7)])
def test_every_direction_gets_about_the_same_size(shape, scale):
    u, _, v = np.linalg.svd(RANDOM.normal(size=shape), full_matrices=False)
    found = u.T @ orthogonalise((scale * u * np.geomspace(1, 0.01, 7) @ v).astype("f")) @ v.T
    np.testing.assert_allclose(found, np.diag(np.diag(found)), atol=1e-3)
    assert np.all((np.diag(found) > 0.65) & (np.diag(found) < 1.25))


def test_it_takes_hidden_layers_alone_and_skips_a_bad_step():
    shapes = {"hidden": (8, 16), "output": (16, 3)}
    method = load_settings(["mipnerf"]).method
    params, grads = (
        {name: {"kernel": RANDOM.normal(size=shape).astype("f")} for name, shape in shapes.items()}
        for _ in range(2)
    )

    def step(loss, **keys):
        def update(state):
            return apply_gradients(state, {"params": grads}, loss, 0.1, Config(**keys), 1.0, method)

        state = jax.jit(update)(fresh_state({"params": params}))
        return state._replace(params=state.params["params"], adam_mu=state.adam_mu["params"])

    adam, muon = step(1.0).params, step(1.0, muon_lr_mult=0.5, muon_decay=0.3).params
    np.testing.assert_array_equal(muon["output"]["kernel"], adam["output"]["kernel"])
    before, direction = params["hidden"]["kernel"], 4 * orthogonalise(grads["hidden"]["kernel"])
    expected = before - 0.05 * (direction + 0.3 * before)
    np.testing.assert_allclose(muon["hidden"]["kernel"], expected, atol=1e-4)

    skipped = step(np.nan, muon_lr_mult=0.5)
    np.testing.assert_array_equal(skipped.params["hidden"]["kernel"], before)
    assert not skipped.adam_mu["hidden"]["kernel"].any()
