"""What any trainer shows while it runs: a progress bar, or lines in a log, and TensorBoard."""

import sys
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ddnerf_jax import console
from ddnerf_jax.store import storage
from ddnerf_jax.store.events import Events


class Reporter:
    """Reports on a run that goes on after `step`. Without a `train_dir` it writes no file."""

    def __init__(self, train_dir: Path | None, step: int, progress: float) -> None:
        self._events: Events | None = None
        if train_dir:
            with storage.explain_failure(train_dir):
                self._events = Events(train_dir, step + 1)
        self._bar = tqdm(
            total=1.0,
            initial=progress,
            bar_format="{percentage:3.0f}%|{bar}| {desc}",
            desc="starting",
            disable=not console.is_terminal(),
            file=sys.stdout,
            dynamic_ncols=True,
        )

    def advance(self, progress: float) -> None:
        """Moves the bar."""
        self._bar.update(progress - self._bar.n)

    def show(self, line: str) -> None:
        """Puts a line beside the bar, or prints it where there is no terminal."""
        (self._bar.set_description_str if console.is_terminal() else console.say)(line)

    def say(self, text: str, warning: bool = False) -> None:
        """Prints a line above the bar."""
        with tqdm.external_write_mode():
            (console.warn if warning else console.say)(text)

    def record(self, step: int, group: str, values: dict[str, Any]) -> None:
        """Logs numbers and RGB images to TensorBoard. Training does not depend on that."""
        if self._events is None:
            return
        try:
            self._events.add(step, {f"{group}/{name}": value for name, value in values.items()})
        except OSError as error:
            self._events.close()
            self._events = None
            self.say(f"TensorBoard's log ends at step {step}: {error.strerror}.", warning=True)

    def close(self) -> None:
        """Ends the bar and the event file."""
        self._bar.close()
        if self._events:
            self._events.close()
