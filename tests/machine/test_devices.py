"""Guards on the devices, and the cache of compiled programs."""

import jax.numpy as jnp
import pytest

from ddnerf_jax.errors import UserError
from ddnerf_jax.machine import devices
from tests.jobs.running import spawn


@pytest.mark.parametrize("sign", ["dev/nvidia0", "proc/driver/nvidia/gpus/0000:01:00.0"])
def test_an_idle_gpu_is_noticed(tmp_path, monkeypatch, sign):
    monkeypatch.setattr(devices, "on_cpu", lambda: True)
    assert devices.idle_gpu_warning(tmp_path) is None
    (tmp_path / sign).mkdir(parents=True)
    assert "NVIDIA GPU, but JAX is using the CPU" in devices.idle_gpu_warning(tmp_path)
    monkeypatch.setattr(devices, "on_cpu", lambda: False)
    assert devices.idle_gpu_warning(tmp_path) is None


def test_only_running_out_of_memory_is_explained_as_that():
    with pytest.raises(UserError, match="Lower --chunk"), devices.explain_memory("--chunk"):
        jnp.zeros((2**29, 2**29)).block_until_ready()  # More than any address space.
    with pytest.raises(ValueError, match="else"), devices.explain_memory("--chunk"):
        raise ValueError("something else")


COMPILE = """
import warnings, jax
from ddnerf_jax.machine import process
process.cache_compilations()
print(jax.jit(lambda x: 2 * x + 1)(3))
warnings.warn("unrelated")
"""


def test_a_cache_entry_that_a_kill_cut_short_is_replaced_in_silence(tmp_path):
    def run():
        env = {"XDG_CACHE_HOME": tmp_path, "JAX_COMPILATION_CACHE_DIR": None}
        with spawn("-c", COMPILE, env=env) as process:
            output, errors = process.communicate()
        assert output == "7\n"
        assert "unrelated" in errors and "cache" not in errors

    run()
    (entry,) = tmp_path.glob("ddnerf_jax/compiled/*lambda*")
    half = entry.read_bytes()[: entry.stat().st_size // 2]
    entry.write_bytes(half)
    run()
    assert entry.stat().st_size > 1.5 * len(half)


SPLIT = """
import os
os.sched_getaffinity = lambda _: {0, 1, 2}
from ddnerf_jax.machine import devices
devices.split_cpu()
print(devices.count())
"""


@pytest.mark.parametrize("chosen, expected", [(None, 2), (1, 1)])
def test_the_cpu_is_split_unless_the_user_chose(chosen, expected):
    with spawn("-c", SPLIT, env={"XLA_FLAGS": None, "JAX_NUM_CPU_DEVICES": chosen}) as process:
        assert process.communicate() == (f"{expected}\n", "")
