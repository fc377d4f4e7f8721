"""Ending a job whose other hosts have stopped answering.

A thread that waits in a collective cannot be interrupted, and JAX's orderly exit waits for the
other hosts too. So the process prints why and exits at once, which no checkpoint suffers from.
"""

import contextlib
import dataclasses
import functools
import os
import re
import sys
import threading
import time
from collections.abc import Iterator

import jax

from ddnerf_jax.errors import UserError

_VARIABLE, _DEFAULT_SECONDS = "DDNERF_HOST_TIMEOUT", 600
_LOST_CONNECTION = re.compile(r"gloo.*(connection|timed out|timeout|socket)", re.I | re.S)


@dataclasses.dataclass(eq=False)
class _Wait:
    allowed: float
    seconds: int = 0


@functools.cache
def _watched() -> list[_Wait]:
    """The waits in progress. The first call starts the thread that times them."""
    waits: list[_Wait] = []

    def watch() -> None:
        # It counts its own ticks, so the time for which a scheduler suspends the job is left out.
        while True:
            time.sleep(1)
            for wait in waits.copy():
                wait.seconds += 1
                if wait.seconds > wait.allowed:
                    _end(f"for {wait.allowed:g} seconds (if they are only slow, raise {_VARIABLE})")

    threading.Thread(target=watch, name="watchdog", daemon=True).start()
    return waits


@contextlib.contextmanager
def waiting(patience: float = 1) -> Iterator[None]:
    """Ends the process if the block loses its hosts, or lasts `patience` times the timeout."""
    if jax.process_count() == 1:
        yield
        return
    wait = _Wait(patience * _timeout())
    _watched().append(wait)
    try:
        yield
    except (RuntimeError, ValueError) as error:
        if _LOST_CONNECTION.search(str(error)):
            _end("and the connection is lost")
        raise
    finally:
        _watched().remove(wait)


def _timeout() -> float:
    text = os.environ.get(_VARIABLE) or _DEFAULT_SECONDS
    with contextlib.suppress(ValueError):
        if float(text) > 0:
            return float(text)
    raise UserError(f"{_VARIABLE} is {text!r}. Set it to a number of seconds above 0, or to inf.")


def _end(how: str) -> None:
    try:
        print(
            f"Error: The other hosts have not answered host {jax.process_index()} {how}. The "
            "checkpoints are kept. Start the job again to go on from the last one.",
            file=sys.stderr,
            flush=True,
        )
    finally:
        os._exit(1)
