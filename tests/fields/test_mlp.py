"""The regrouped network against one written out plainly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddnerf_jax.fields.mlp import MLP
from tests.core.quick import jit

SMALL = MLP(net_depth=4, net_width=16, net_width_condition=8, skip_layer=2)


def plain(mlp, variables, features, view):
    def dense(name, x):
        return x @ variables["params"][name]["kernel"] + variables["params"][name]["bias"]

    x = features
    for i in range(mlp.net_depth):
        x = mlp.net_activation(dense(f"trunk_{i}", x))
        if i in range(mlp.skip_layer, mlp.net_depth, mlp.skip_layer):
            x = jnp.concatenate([x, features], -1)
    density = dense("density", x)[..., 0]
    if view is not None:
        view = jnp.repeat(view[..., None, :], x.shape[-2], -2)
        x = jnp.concatenate([dense("bottleneck", x), view], -1)
        for i in range(mlp.net_depth_condition):
            x = mlp.net_activation(dense(f"view_{i}", x))
    x = dense("output", x)
    return density, x[..., :3], x[..., 3:]


def inputs(mlp, batch=(6,), use_view=True):
    """Random variables, biases too, with features and views."""
    rng = np.random.default_rng(0)
    features = np.float32(rng.normal(size=(*batch, 5, 12)))
    view = np.float32(rng.normal(size=(*batch, 7))) if use_view else None
    shapes = jax.eval_shape(lambda: mlp.init(jax.random.key(0), features, view, 2))
    return jax.tree.map(lambda x: np.float32(rng.normal(0, 0.3, x.shape)), shapes), features, view


def outputs_and_gradients(network, arguments):
    def total(arguments):
        outputs = tuple(network(*arguments))
        return sum(jnp.sin(x).sum() for x in outputs), outputs

    return jax.tree.leaves(jit(jax.grad(total, has_aux=True))(arguments))


@pytest.mark.parametrize(
    ("changes", "batch", "use_view"),
    [
        ({}, (2, 3), True),
        ({"net_depth": 3, "net_depth_condition": 0}, (), True),
        ({"net_depth": 1, "net_depth_condition": 2, "net_activation": jnp.tanh}, (6,), True),
        ({"skip_layer": 1}, (6,), False),
    ],
)
def test_values_and_gradients_match_a_plain_network(changes, batch, use_view):
    mlp = SMALL.clone(**changes)
    arguments = inputs(mlp, batch, use_view)
    ours = outputs_and_gradients(lambda *args: mlp.apply(*args, 2), arguments)
    expected = outputs_and_gradients(lambda *args: plain(mlp, *args), arguments)
    for a, b in zip(ours, expected, strict=True):
        assert a.shape == b.shape
        assert_allclose(a, b, rtol=1e-4, atol=1e-4)


def test_bfloat16_is_close_to_float32():
    mlp = SMALL.clone(net_activation=jax.nn.softplus)  # Smooth, so that gradients are close too.
    half, arguments = mlp.clone(precision="bfloat16"), inputs(mlp)
    ours = outputs_and_gradients(lambda *args: half.apply(*args, 2), arguments)
    expected = outputs_and_gradients(lambda *args: mlp.apply(*args, 2), arguments)
    assert all(x.dtype == np.float32 for x in ours)
    errors = [
        np.linalg.norm(np.subtract(a, b)) / np.linalg.norm(b)
        for a, b in zip(ours, expected, strict=True)
    ]
    assert 1e-4 < max(errors) < 0.05


def test_default_size_is_nerfs():
    shapes = jax.eval_shape(MLP().init, jax.random.key(0), np.ones((1, 63)), np.ones(27))
    assert sum(x.size for x in jax.tree.leaves(shapes)) == 595_844


def test_starts_glorot_uniform_with_no_bias():
    variables = jit(MLP(net_depth=1, net_width=64).init)(jax.random.key(0), np.ones((1, 32)))
    layer = variables["params"]["trunk_0"]
    assert 0.24 < np.abs(layer["kernel"]).max() <= np.sqrt(6 / (32 + 64))
    assert not np.any(layer["bias"])
