"""The twins within JAX's transformations, on other platforms, and on any number of threads."""

import os
import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from ddnerf_jax import kernels
from ddnerf_jax.core import adam, decoder, grid, volume
from tests.kernels import cases
from tests.kernels.cases import CASES, Draw, assert_close, make, with_gradients

SMALLEST = list({case[0]: case for case in CASES}.values())
LARGEST = list({case[0]: case for case in reversed(CASES)}.values())


def natively(function):
    def run(*args):
        with kernels.active():
            return function(*args)

    return jax.jit(run)


def in_process(code, **environment):
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).resolve().parents[2],
        env=os.environ | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_a_program_for_an_accelerator_holds_no_kernel():
    functions, args, _ = zip(*map(make, SMALLEST), strict=True)
    everything = with_gradients(
        lambda *args: [f(*some) for f, some in zip(functions, args, strict=True)], native=True
    )
    traced = everything.trace(args, [make(case)[2] for case in SMALLEST])
    for platform in ("cpu", "cuda", "tpu"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
        assert ("custom_call @ddnerf" in text) == (platform == "cpu")


def test_twins_work_under_vmap_and_scan():
    _, (density, t, directions) = cases.compute_weights(Draw(0), (3, 2, 5), 7)

    def loss(density):
        def one(total, args):
            return total + jnp.sum(jax.vmap(volume.compute_weights)(*args) ** 2), None

        return jax.lax.scan(one, 0.0, (density, t, directions))[0]

    expected = jax.jit(jax.value_and_grad(lambda density: loss(density)))(density)
    native = natively(jax.value_and_grad(loss)).lower(density)
    assert "compute_weights_gradient" in native.as_text()
    assert_close(native.compile()(density), expected)


def test_an_unused_gradient_costs_nothing():
    function, (tables, x, footprint), _ = make(CASES[1])
    gradient = natively(jax.grad(lambda tables: function(tables, x, footprint)[0].sum()))
    text = gradient.lower(tables).compile().as_text()
    assert "interpolate_table_gradients" in text and "interpolate_point_gradient" not in text


def test_a_level_that_has_faded_out_is_not_read():
    level, table = grid.GridLevel((0, 1), (5, 5)), jnp.full((25, 2), jnp.nan)
    read = natively(
        lambda footprint: grid.interpolate([table], [level], jnp.zeros((2, 2)), footprint)
    )
    np.testing.assert_equal(np.array(read(jnp.array([np.inf, 0]))[0]), [[0, 0], [np.nan] * 2])


def test_adam_updates_in_place_and_spares_arrays_that_were_not_donated():
    def update(*arrays):
        with kernels.active():
            return adam.adam_update(*arrays, adam.AdamStep(0.1, 1, 0.9, 0.99, 1e-8))

    arrays = [jnp.ones(1000) for _ in range(4)]
    program = jax.jit(update, donate_argnums=(0, 1, 2)).lower(*arrays).compile().as_text()
    assert "adam_update" in program and not re.search(r"f32\[1000\]\S* copy\(", program)
    assert jax.jit(update)(*arrays)[0][0] < 1
    np.testing.assert_array_equal(arrays, 1)


def test_a_twin_declines_what_its_kernel_cannot_take():
    half = natively(adam.squared_norm).lower(jnp.ones(4, jnp.bfloat16))
    empty = natively(adam.squared_norm).lower(jnp.ones(0))
    assert "ddnerf" not in half.as_text() + empty.as_text()
    assert half.compile()(jnp.ones(4, jnp.bfloat16)) == 4
    _, (layers, features, ray_bias) = cases.decode(Draw(0), 2, 3, (4,), 8)
    with pytest.raises(TypeError, match="contracting dimensions"):
        natively(decoder.decode)(layers._replace(head=layers.head[:7]), features, ray_bias)


def print_results():
    """A checksum of each kernel's results."""
    import zlib

    for function, args, cotangent in map(make, LARGEST):
        results = jax.tree.leaves(with_gradients(function, native=True)(args, cotangent))
        print(*(zlib.crc32(np.asarray(x).tobytes()) for x in results))


def check_two_devices():
    """Each device takes half of the rays, and both hold the layers."""
    _, args = cases.decode(Draw(0), 4, 3, (4,), 8)

    def loss(*args):
        return sum(jnp.sum(x**2) for x in decoder.decode(*args))

    expected, split = jax.jit(jax.grad(lambda *args: loss(*args)))(*args), jax.P("devices")
    sharded = jax.shard_map(
        jax.grad(loss),
        mesh=jax.sharding.Mesh(jax.devices(), "devices"),
        in_specs=(jax.P(), split, split),
        out_specs=jax.P(),
    )
    assert "decode_gradient" in natively(sharded).lower(*args).as_text()
    assert_close(natively(sharded)(*args), expected)
    halves = jax.tree.map(lambda x: x.reshape(2, -1, x.shape[-1]), args[1:])
    each = jax.pmap(natively(jax.grad(loss)), in_axes=(None, 0, 0))(args[0], *halves)
    assert_close(jax.tree.map(lambda x: x.sum(0), each), expected)


def test_results_are_the_same_to_the_bit_on_any_number_of_threads():
    code = "from tests.kernels.test_transforms import print_results; print_results()"
    one, many = (in_process(code, PJRT_NPROC=threads) for threads in ("1", "16"))
    assert one == many and len(one.splitlines()) == len(LARGEST)


def test_twins_work_under_shard_map_and_pmap():
    code = "from tests.kernels.test_transforms import check_two_devices; check_two_devices()"
    in_process(code, XLA_FLAGS="--xla_force_host_platform_device_count=2")
