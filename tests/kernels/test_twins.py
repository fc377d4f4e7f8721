"""The kernels against their definitions, on each instruction set that this machine has."""

import jax
import numpy as np
import pytest

from ddnerf_jax.kernels import library
from tests.kernels.cases import CASES, NAMES, assert_close, make, with_gradients


def spoil(tree, values, rng, fraction):
    def one(x):
        return np.where(rng.random(x.shape) < fraction, rng.choice(values, x.shape), x).astype("f")

    return jax.tree.map(one, tree)


def has_nan(tree):
    return any(np.isnan(x).any() for x in jax.tree.leaves(tree))


@pytest.mark.parametrize("case", CASES, ids=NAMES)
def test_a_kernel_matches_its_definition_and_survives_any_values(case, monkeypatch):
    function, args, cotangent = make(case)
    definition, rng = with_gradients(function, native=False), np.random.default_rng(0)
    expected = definition(args, cotangent)
    for variant in library.supported():
        monkeypatch.setenv(library.SWITCH, variant)
        lowered = with_gradients(function, native=True).lower(args, cotangent)
        assert library.chosen().target in lowered.as_text()
        native = lowered.compile()
        assert_close(native(args, cotangent), expected)

        # Under AddressSanitizer, these show that no value leads out of bounds.
        wild = [np.nan, np.inf, -np.inf, 3e38, -3e38, 5e9, -5e9, -1, 0, 1e-42]
        for fraction in (0.02, 0.3, 1):
            jax.block_until_ready(native(*spoil((args, cotangent), wild, rng, fraction)))

        # Training skips a step whose loss is NaN, so a kernel must not hide one.
        for i in range(len(args)):
            broken = (*args[:i], spoil(args[i], [np.nan], rng, 1), *args[i + 1 :])
            found, wanted = native(broken, cotangent)[0], definition(broken, cotangent)[0]
            assert has_nan(found) == has_nan(wanted), f"NaN in argument {i}"
