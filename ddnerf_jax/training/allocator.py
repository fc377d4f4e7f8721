"""Making the C library keep the memory that XLA frees."""

import ctypes
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8


def keep_freed_memory() -> None:
    """Call this before JAX starts its threads. It does nothing without glibc.

    XLA allocates a step's scratch space anew each time. glibc hands blocks that large back to
    the kernel, and faulting their pages in again can take a third of the step on a CPU.
    """
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(_M_ARENA_MAX, 1)  # The other arenas cannot hold a block of more than 64 MB.
        mallopt(_M_MMAP_MAX, 0)
        mallopt(_M_TRIM_THRESHOLD, 2**30)
