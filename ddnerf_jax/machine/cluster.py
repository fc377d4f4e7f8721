"""Joining the other processes of a job, from arguments or from what a launcher says."""

import os
import re
from pathlib import Path
from typing import Any, NamedTuple

import jax

from ddnerf_jax.errors import UserError
from ddnerf_jax.machine import process


class _Launcher(NamedTuple):
    """The names of the environment variables that describe a process."""

    size: str
    rank: str
    local_size: str  # On its node.
    local_rank: str


_LAUNCHERS = (
    _Launcher("SLURM_STEP_NUM_TASKS", "SLURM_PROCID", "SLURM_STEP_TASKS_PER_NODE", "SLURM_LOCALID"),
    _Launcher(
        *(f"OMPI_COMM_WORLD_{name}" for name in ("SIZE", "RANK", "LOCAL_SIZE", "LOCAL_RANK"))
    ),
    _Launcher("PMI_SIZE", "PMI_RANK", "MPI_LOCALNRANKS", "MPI_LOCALRANKID"),  # MPICH.
)
_TPU_WORKERS = ("TPU_PROCESS_ADDRESSES", "TPU_WORKER_HOSTNAMES")


def join(coordinator: str | None, num_hosts: int | None, host_id: int | None) -> bool:
    """Starts `jax.distributed` if the job has several processes, and says whether it did."""
    launcher = next((it for it in _LAUNCHERS if int(os.environ.get(it.size) or 1) > 1), None)
    gpus = _local_device_ids(launcher) if launcher else None
    if (coordinator, num_hosts, host_id) == (None, None, None):
        if not launcher and not any("," in os.environ.get(name, "") for name in _TPU_WORKERS):
            return False
        _initialize(local_device_ids=gpus)
        return True
    if launcher and num_hosts is None and host_id is None:
        num_hosts, host_id = int(os.environ[launcher.size]), int(os.environ[launcher.rank])
    if coordinator is None or num_hosts is None or host_id is None:
        raise UserError("Give --coordinator, --num_hosts and --host_id together, or none of them.")
    if not 0 <= host_id < num_hosts:
        raise UserError(f"--host_id is {host_id}. Set it from 0 to --num_hosts - 1.")
    host, _, port = coordinator.rpartition(":")
    if not (host and port.isdecimal() and 0 < int(port) < 2**16):
        raise UserError(f"--coordinator is {coordinator!r}. Write it as HOST:PORT.")
    # JAX would listen on every interface, even for a job that stays on this machine.
    bind = coordinator if host in ("localhost", "127.0.0.1", "[::1]") else None
    _initialize(
        coordinator,
        num_hosts,
        host_id,
        local_device_ids=gpus,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind,
    )
    return True


def check_joined() -> None:
    """Refuses several processes that have not joined, as on a TPU pod. They could not save."""
    if jax.process_count() > 1 and not jax.distributed.is_initialized():
        raise UserError(
            f"JAX sees {jax.process_count()} hosts, but they have not joined one job. Give each "
            "--coordinator HOST:PORT, --num_hosts and --host_id, or in Python call "
            "jax.distributed.initialize() first."
        )


def _initialize(*args: Any, **kwargs: Any) -> None:
    process.drop_default_cache()
    # JAX's own SIGTERM handler would hide the signal from the training loop.
    jax.config.update("jax_enable_preemption_service", False)
    try:
        # A host that fails alone waits this long for the others before it ends the job.
        jax.distributed.initialize(*args, **kwargs | {"shutdown_timeout_seconds": 60})
    except (RuntimeError, ValueError) as error:
        cause = str(error).partition("\n")[0].rstrip(".")
        raise UserError(
            f"Cannot join the job's other processes: {cause}. Give each the same "
            "--coordinator HOST:PORT, a free port on the host of process 0."
        ) from error


def _local_device_ids(launcher: _Launcher) -> list[int] | None:
    """This process's part of the GPUs that it sees. JAX alone would take number `local_rank`."""
    visible, tasks = _visible_gpus(), _tasks_on_node(launcher)
    if not visible or not tasks or os.environ.get("JAX_LOCAL_DEVICE_IDS"):
        return None
    per_task = os.environ.get("SLURM_GPUS_PER_TASK", "").rpartition(":")[2]  # "2" or "a100:2"
    on_node = int(os.environ.get("SLURM_GPUS_ON_NODE") or visible)
    if visible < max(tasks, on_node) or per_task == str(visible):  # It sees only its own.
        return list(range(visible))
    each, rank = visible // tasks, int(os.environ[launcher.local_rank])
    return list(range(rank * each, (rank + 1) * each))


def _visible_gpus() -> int:
    for name in ("CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"):
        if name in os.environ:
            return sum(gpu not in ("", "-1") for gpu in os.environ[name].split(","))
    return len(list(Path("/dev").glob("nvidia[0-9]*")))


def _tasks_on_node(launcher: _Launcher) -> int:
    """0 if the launcher does not say. Slurm lists all nodes: "2(x3),1" is 2, 2, 2 and 1."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", os.environ.get(launcher.local_size, ""))
    counts = [int(tasks) for tasks, nodes in runs for _ in range(int(nodes or 1))]
    if len(counts) > 1:
        return counts[int(os.environ.get("SLURM_NODEID", 0))]
    return sum(counts)
