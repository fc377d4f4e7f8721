"""Runs a job on each image in threads: decoding and resizing release Python's lock."""

import os
import sys
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
R = TypeVar("R")

_MAX_THREADS = 16


def cores() -> int:
    """How many of the machine's cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def map_images(job: Callable[[T], R], items: Sequence[T], label: str) -> list[R]:
    """`job` of each item, in order. Shows progress on stderr once it has taken a second."""
    pool = ThreadPoolExecutor(min(cores(), _MAX_THREADS))
    terminal = sys.stderr.isatty()
    try:
        progress = tqdm(
            pool.map(job, items),
            desc=label,
            total=len(items),
            unit="image",
            delay=1,
            leave=False,
            mininterval=0.1 if terminal else 5,
            file=sys.stderr if terminal else _Lines(),
            bar_format=None if terminal else "{desc}: {n}/{total}, {remaining} left",
        )
        return list(progress)
    finally:
        pool.shutdown(cancel_futures=True)


class _Lines:
    """Turns a bar that redraws itself into plain lines, for a log file."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)
