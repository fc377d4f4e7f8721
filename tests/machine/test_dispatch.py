"""Packed inputs and statistics, and batches drawn ahead."""

import contextlib
import itertools
import threading

import jax
import numpy as np
import pytest

from ddnerf_jax.machine import devices
from ddnerf_jax.machine.dispatch import PackedStep, drawn_ahead, steps_at_once


def test_a_packed_step_sees_its_inputs_whole_and_updates_the_state_in_place():
    def step(state, cameras, batch, clock):
        stats = {"z": batch["rgb"][3, 1], "a": batch["x"][2] - 2**30, "step": clock[0]}
        return state + cameras * clock[1], stats | {"kept": batch["keep"].sum()}

    rgb, x = np.arange(12, dtype=np.float32).reshape(4, 3), 2**30 + np.arange(4)
    batch = {"rgb": rgb, "x": x, "keep": x % 2 == 1}
    packed = PackedStep(step)
    ones = np.ones(1000, np.float32)
    state, cameras = devices.replicate((ones, np.float32(4)))
    for number in (7, 8):
        address = state.unsafe_buffer_pointer()
        state, vector = packed(state, cameras, batch, (np.int32(number), np.float32(0.5)))
        assert packed.read(vector) == {"z": 10, "a": 2, "step": number, "kept": 2}
    assert state.unsafe_buffer_pointer() == address
    assert (devices.fetch(state) == 5).all() and (ones == 1).all()


@pytest.mark.parametrize(
    ("count", "boundaries", "steps"),
    [
        (1, (0, 1000), 1),
        (8, (0, 1000, 0), 8),
        (6, (1000,), 5),
        (8, (1000, 100), 5),
        (8, (37, 80), 1),
    ],
)
def test_a_call_takes_up_to_a_step_a_device_and_ends_on_every_boundary(
    monkeypatch, count, boundaries, steps
):
    monkeypatch.setattr(jax, "local_device_count", lambda: count)
    assert steps_at_once(*boundaries) == steps


def test_the_next_batch_is_drawn_before_it_is_asked_for_and_a_failure_waits_its_turn():
    began = threading.Event()

    def draw(step):
        if step == 2:
            began.set()
            raise MemoryError
        return step

    with contextlib.closing(drawn_ahead(map(draw, itertools.count()))) as batches:
        assert [next(batches), next(batches)] == [0, 1]
        assert began.wait(60)
        with pytest.raises(MemoryError):
            next(batches)
