"""What launchers and TPU pods lead to. `jax.distributed` is mocked, so nothing is contacted."""

import os

import jax
import pytest

from ddnerf_jax.errors import UserError
from ddnerf_jax.machine import cluster, devices, process
from tests.jobs.running import ddnerf, refusal, training

SLURM = {"SLURM_STEP_NUM_TASKS": 8, "SLURM_PROCID": 1, "SLURM_LOCALID": 1, "SLURM_NODEID": 0}
OPEN_MPI = {f"OMPI_COMM_WORLD_{name}": 2 for name in ("SIZE", "LOCAL_SIZE")}
OPEN_MPI |= {f"OMPI_COMM_WORLD_{name}": 1 for name in ("RANK", "LOCAL_RANK")}


@pytest.fixture
def join(monkeypatch):
    """Joins under the given variables, and returns the keywords of each call to JAX."""
    cache, calls = jax.config.values["jax_compilation_cache_dir"], []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **kwargs: calls.append(kwargs))

    def under(variables, coordinator=None):
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))
        assert cluster.join(coordinator, None, None) == bool(calls)
        return calls

    yield under
    jax.config.update("jax_compilation_cache_dir", cache)


def slurm(tasks, **more):
    more = {f"SLURM_{name}": value for name, value in more.items()}
    return SLURM | {"SLURM_STEP_TASKS_PER_NODE": tasks} | more


@pytest.mark.parametrize("coordinator", [None, "127.0.0.1:1234"])
@pytest.mark.parametrize(
    ("variables", "visible", "expected"),
    [
        (slurm("4(x2)"), "0,1,2,3", [1]),
        (slurm("4(x2)", GPUS_PER_TASK=1), "3", [0]),
        (slurm("2(x4)"), "0,1,2,3", [2, 3]),
        (slurm("2(x4)", GPUS_PER_TASK="a100:2"), "0,1", [0, 1]),
        (slurm("2(x4)", GPUS_ON_NODE=4), "2,3", [0, 1]),
        (slurm("1(x8)", LOCALID=0), "0,1,2,3", [0, 1, 2, 3]),
        (slurm("1(x2),4,2", NODEID=2), "0,1,2,3", [1]),
        (OPEN_MPI, "GPU-a,GPU-b,GPU-c,GPU-d", [2, 3]),
        (slurm("4(x2)"), "", None),
        (slurm("4(x2)") | {"JAX_LOCAL_DEVICE_IDS": 3}, "0,1,2,3", None),
    ],
)
def test_a_task_takes_its_part_of_the_gpus(join, variables, visible, expected, coordinator):
    (call,) = join(variables | {"CUDA_VISIBLE_DEVICES": visible}, coordinator)
    assert call["local_device_ids"] == expected


@pytest.mark.parametrize(("workers", "calls"), [("localhost", 0), ("w0,w1", 1)])
def test_a_tpu_pod_that_lists_its_workers_is_joined(join, workers, calls):
    assert len(join({"TPU_WORKER_HOSTNAMES": workers})) == calls


def test_hosts_that_have_not_joined_are_refused_before_step_1(
    tiny_scene, tmp_path, monkeypatch, capfd
):
    monkeypatch.setattr(jax, "process_count", lambda: 4)
    message = refusal(capfd, *training(tiny_scene, tmp_path / "run"))
    assert "4 hosts" in message and "--coordinator" in message
    assert not (tmp_path / "run").exists()


def test_several_processes_get_no_cache_unless_the_user_names_one(join, tmp_path):
    jax.config.update("jax_compilation_cache_dir", None)
    process.cache_compilations()
    assert jax.config.values["jax_compilation_cache_dir"]
    join(SLURM)
    assert jax.config.values["jax_compilation_cache_dir"] is None
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    join(SLURM)
    assert jax.config.values["jax_compilation_cache_dir"] == str(tmp_path)


@pytest.mark.parametrize(("on_cpu", "joined"), [(True, True), (True, False), (False, True)])
def test_cpu_hosts_use_no_cache_at_all(monkeypatch, on_cpu, joined):
    updates = {}
    monkeypatch.setattr(jax.config, "update", updates.__setitem__)
    monkeypatch.setattr(cluster, "join", lambda *_: joined)
    monkeypatch.setattr(devices, "on_cpu", lambda: on_cpu)
    devices.connect()
    assert updates == ({"jax_enable_compilation_cache": False} if on_cpu and joined else {})


@pytest.mark.parametrize(
    ("command", "chosen", "expected"),
    [("eval", None, "false"), ("view --port=0", None, "false"), ("eval", "true", "true")]
    + [("train", None, None)],
)
def test_only_training_reserves_the_gpus_memory(monkeypatch, command, chosen, expected):
    name, seen = "XLA_PYTHON_CLIENT_PREALLOCATE", []

    def connect(*_):
        seen.append(os.environ.get(name))
        raise UserError("This is where JAX would start.")

    monkeypatch.setenv(name, chosen or "")
    if not chosen:
        monkeypatch.delenv(name)
    monkeypatch.setattr(devices, "connect", connect)
    ddnerf(*command.split(), "--train_dir=run")
    assert seen == [expected]
