import jax
import numpy as np

from ddnerf_jax.machine import devices
from ddnerf_jax.machine.bundles import Bundle

TREE = {
    "count": np.int32(7),
    "large": np.arange(10_000, dtype=np.float32),
    "none": None,
    "small": [np.ones((2, 3), np.float32), np.array([True, False]), np.arange(4, dtype=np.float32)],
}


def test_a_bundle_goes_through_a_step_as_few_arrays_and_comes_back_whole():
    def step(bundle):
        tree = bundle.tree()
        return Bundle.of(tree | {"count": tree["count"] + 1})

    bundle = Bundle.of_replicated(devices.replicate(TREE))
    assert len(jax.tree.leaves(bundle)) == 4
    found = devices.fetch(devices.parallel(step)(bundle).replicated())
    wanted = TREE | {"count": np.int32(8)}
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, wanted)


def test_shapes_bundle_as_their_arrays_do():
    arrays = devices.replicate(TREE)
    shapes = Bundle.of_replicated(jax.eval_shape(lambda: arrays))
    wanted = Bundle.of_replicated(arrays)
    assert jax.tree.map(np.shape, shapes) == jax.tree.map(np.shape, wanted)
