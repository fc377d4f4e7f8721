"""Saving time and memory in the whole process.

Only the commands change a setting. The library calls `release_memory` alone.
"""

import contextlib
import ctypes
import os
import platform
import re
import warnings
from pathlib import Path
from typing import Any

import jax

from ddnerf_jax.training import devices

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8
_CACHE_WARNING = re.compile(
    r"Error (reading|writing) persistent compilation cache entry for '(.*?)'"
)


def keep_freed_memory() -> None:
    """Call this before JAX starts its threads. It does nothing without glibc.

    XLA allocates a step's scratch space anew each time. glibc hands blocks that large back to
    the kernel, and faulting their pages in again can take a third of the grid's step on a CPU.
    The cure makes all threads share one lock, so it is only for a few cores, and not for a user
    who has asked for several devices.
    """
    several = devices.asked_cpu_devices() > 1
    if platform.libc_ver()[0] == "glibc" and not several and (os.cpu_count() or 1) <= 4:
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)  # The other arenas cannot hold a block of more than 64 MB.
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**30)


def release_memory() -> None:
    """Hands the pages that are free just now back to the kernel. It changes no setting."""
    if platform.libc_ver()[0] == "glibc":
        ctypes.CDLL(None).malloc_trim(0)


def cache_compilations() -> None:
    """Keeps compiled programs between runs, unless JAX has been told where already."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(home, "ddnerf_jax", "compiled")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    show = warnings.showwarning

    def mend_or_show(message: Warning | str, *args: Any, **kwargs: Any) -> None:
        # JAX writes entries in place and never replaces one. If a kill or a full disk cut one
        # short, it would warn and compile at every start.
        if not (failure := _CACHE_WARNING.match(str(message))):
            return show(message, *args, **kwargs)
        with contextlib.suppress(OSError):
            for entry in folder.glob(f"{failure[2]}-*"):
                entry.unlink()

    warnings.showwarning = mend_or_show
