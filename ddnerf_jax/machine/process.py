"""The whole process: its memory, its compilation cache and its signals.

Only the commands change a setting for good.
"""

import contextlib
import ctypes
import importlib
import mmap
import os
import platform
import re
import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_HEAP = 2**30
_CACHE_WARNING = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
)


def asked_cpu_devices() -> int:
    """The number of CPU devices that JAX has been told to make, or 0."""
    flag = re.search(r"host_platform_device_count=(\d+)", os.environ.get("XLA_FLAGS", ""))
    configured = jax.config.values["jax_num_cpu_devices"]
    return configured if configured > 0 else int(flag[1]) if flag else 0


def allocate_on_demand() -> None:
    """Call this before JAX starts, or it reserves 75% of each GPU, which a trainer may hold."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")


def keep_freed_memory() -> None:
    """Call this before JAX starts its threads. It does nothing without glibc.

    XLA allocates a step's scratch space anew each time. glibc hands blocks that large back to
    the kernel, and faulting their pages in again can take a third of the grid's step on a CPU.
    With the cure, all threads share one lock for blocks over a kilobyte, of which a step asks
    for few.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)  # The other arenas cannot hold a block of more than 64 MB.
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**31 - 1)
        _ask_for_huge_pages()


def _ask_for_huge_pages() -> None:
    """For the heap's next gigabyte, which takes no memory until it is used.

    A grid is read at random, and with small pages nearly every read misses the TLB.
    """
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    if block := libc.malloc(ctypes.c_size_t(_HEAP)):
        start = ctypes.c_void_p(block - block % mmap.PAGESIZE)
        libc.madvise(start, ctypes.c_size_t(_HEAP), mmap.MADV_HUGEPAGE)
        libc.free(ctypes.c_void_p(block))


def page_faults() -> int:
    """How many the process has had, or 0 on Windows."""
    if sys.platform == "win32":
        return 0
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt


def release_memory() -> None:
    """Hands the pages that are free just now back to the kernel. It changes no setting."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(ctypes.c_size_t(_HEAP))  # Its unused top keeps huge pages.


@contextlib.contextmanager
def stop_requests() -> Iterator[threading.Event]:
    """Notes SIGTERM and Ctrl-C instead of dying of them. A second Ctrl-C is obeyed at once."""
    asked = threading.Event()
    if threading.current_thread() is not threading.main_thread():
        yield asked
        return

    def note(number: int, _frame: Any) -> None:
        if asked.is_set() and number == signal.SIGINT:
            raise KeyboardInterrupt
        asked.set()

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield asked
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)


@contextlib.contextmanager
def switching_often() -> Iterator[None]:
    """Lets threads that decode images run at full speed beside one that traces.

    They ask for Python's lock some fifty times an image, and would wait 5 ms each time.
    """
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        yield
    finally:
        sys.setswitchinterval(interval)


def import_tensorboard_locally() -> None:
    """Imports tensorboardX without its client for Google Cloud, which is most of its time."""
    if (client := "google.cloud.storage") not in sys.modules:
        sys.modules[client] = None  # type: ignore[assignment]
        try:
            importlib.import_module("tensorboardX")
        finally:
            del sys.modules[client]


def cache_compilations() -> None:
    """Keeps compiled programs between runs, unless JAX has been told where already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    if jax.distributed.is_initialized():  # See `drop_default_cache`.
        return
    folder = _default_cache()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    show = warnings.showwarning

    def repair_or_show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        # JAX writes entries in place and never replaces one. If a kill or a full disk cut one
        # short, it would warn and compile at every start.
        if not (failure := _CACHE_WARNING.match(str(message))):
            return show(message, *args, **kwargs)
        with contextlib.suppress(OSError):
            for entry in folder.glob(f"{failure[2]}-*"):
                entry.unlink()

    warnings.showwarning = repair_or_show


def drop_default_cache() -> None:
    """Undoes `cache_compilations`, for a job of several processes.

    Only process 0 writes the cache. Where homes are not shared, it alone would find a program
    there and skip the GPUs' autotuning, in which the others would wait for it.
    """
    if own_cache():
        jax.config.update("jax_compilation_cache_dir", None)


def own_cache() -> Path | None:
    """The folder above the compiled programs, if `cache_compilations` chose it."""
    ours = jax.config.values["jax_compilation_cache_dir"] == str(_default_cache())
    return (
        _default_cache().parent if ours and "JAX_COMPILATION_CACHE_DIR" not in os.environ else None
    )


def _default_cache() -> Path:
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(home, "ddnerf_jax", "compiled")
