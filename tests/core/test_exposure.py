import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ddnerf_jax.core.exposure import expose
from ddnerf_jax.data.pixels.color import srgb_to_linear

COLORS = np.linspace(0, 1, 201, dtype=np.float32)


@pytest.mark.parametrize("array", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("stops", [-1, 0, 0.7])
def test_a_gain_multiplies_linear_light(array, stops):
    found = np.asarray(expose(array(COLORS), 2 ** (stops / 2.4)))
    np.testing.assert_allclose(srgb_to_linear(found), 2**stops * srgb_to_linear(COLORS), rtol=1e-4)


def test_black_and_less_have_a_slope():
    slopes = jax.grad(lambda color: expose(color, 1.0).sum())(jnp.array([-0.001, 0, 0.5]))
    np.testing.assert_allclose(slopes, 1, rtol=1e-4)
