"""Writing checkpoints while accelerators go on training."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ddnerf_jax.machine import devices


class Saver:
    """Has the main host write one state at a time. Every host makes the same calls.

    Beside an accelerator, a thread fetches and writes a copy. On a CPU that would take the
    step's own cores and more memory, so the state is written at once, from where it lies.
    """

    def __init__(self) -> None:
        self._thread = ThreadPoolExecutor(1, "saver")
        self._writing: Future[None] | None = None

    def start(self, state: Any, write: Callable[[Any], None]) -> None:
        """Calls `write` with the devices' `state` as NumPy arrays. The next step may donate it."""
        self.wait()
        if devices.on_cpu():
            fetched = devices.fetch(state, copy=False)
            with devices.together():
                if devices.is_main():
                    write(fetched)
        elif devices.is_main():
            fetch = devices.snapshot(state)
            self._writing = self._thread.submit(lambda: write(fetch()))

    def wait(self) -> None:
        """Until the last state is written. If that failed, it raises on every host."""
        writing, self._writing = self._writing, None
        with devices.together():
            if writing:
                writing.result()

    def close(self) -> None:
        """Lets a write end. Unlike `wait`, it needs no other host."""
        self._thread.shutdown()
