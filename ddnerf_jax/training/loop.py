"""The training loop."""

import collections
import contextlib
import gc
import itertools
import math
import time
from collections.abc import Callable, Generator
from pathlib import Path
from typing import Any

import numpy as np

from ddnerf_jax.config import Config
from ddnerf_jax.core.schedules import time_progress
from ddnerf_jax.data.drawing.batches import Drawn
from ddnerf_jax.errors import UserError
from ddnerf_jax.machine import devices, process
from ddnerf_jax.machine.dispatch import drawn_ahead
from ddnerf_jax.machine.saving import Saver
from ddnerf_jax.store import checkpoints
from ddnerf_jax.store.checkpoints import Checkpoint
from ddnerf_jax.training.feeds import Feed
from ddnerf_jax.training.logs import Log
from ddnerf_jax.training.start import TOO_LARGE
from ddnerf_jax.training.step import Clock

Validate = Callable[[Any, int, float, Log], None]
"""Called now and then with the parameters on the devices, the step, the progress and the log."""

AHEAD = 2
"""How many more times the host calls `Feed.start` before it reads a call's statistics."""

_CLOSING_SECONDS = 4.0
"""The part of a time budget that is kept for the last steps, the checkpoint and the exit."""

_NEARLY_DONE = math.nextafter(1, 0)
"""The most progress of a step that another follows in the same call. Only the last step has 1."""

_SETTLED = 0.5
"""The progress by which a grid's levels are all on, and its samples have stopped exploring."""


def progress_at(
    config: Config, step: int, seconds: float, idle: float = 0.0, since: float = 0.0
) -> float:
    """How far the run has come, by steps or by its time budget, whichever is further."""
    budget = max(60 * config.max_minutes - _CLOSING_SECONDS, 56 * config.max_minutes)
    return min(max(step / config.max_steps, time_progress(seconds, budget, idle, since)), 1.0)


def resumed_progress(config: Config, start: Checkpoint) -> float:
    """Where the schedules go on from, which is where they stood unless the run is now longer.

    With more minutes they go back, so that the rate rises again, but never to their first half,
    which would switch off levels that the run has learned.
    """
    due = progress_at(config, start.step, start.seconds)
    return min(start.progress, max(due, _SETTLED)) if config.max_minutes else due


def batches_from(feed: Feed, first: int) -> Generator[Drawn | None, None, None]:
    """What the host gives the steps from `first` on.

    Beside an accelerator, a thread draws each while the one before is dispatched. On a CPU
    that thread would only take time from the step, so the loop draws while `AHEAD` steps run.
    """
    batches = (feed.draw(step) for step in itertools.count(first, feed.steps))
    return batches if devices.on_cpu() or feed.on_devices else drawn_ahead(batches)


class Loop:
    """Takes steps from a checkpoint, or from none, until the run is done or asked to stop.

    Every decision rests on the step and on statistics that come back from the devices, so all
    hosts take the same one without another exchange.
    """

    def __init__(
        self, train_dir: Path, config: Config, feed: Feed, stored: Checkpoint | None
    ) -> None:
        self._train_dir, self._config, self._feed = train_dir, config, feed
        start = stored or Checkpoint(feed.state, 0, 0.0, 0.0)
        self._first_step, self._adam_start = start.step + 1, start.adam_start
        self._step = self._saved_step = start.step
        self._seconds = self._saved_seconds = self._idle = start.seconds
        self._progress = self._since = resumed_progress(config, start)
        self._stop, self._bad_streak = False, 0
        self._running: collections.deque[tuple[int, list[float], Any]] = collections.deque()
        self._saver = Saver()

    def run(self, validate: Validate, began: float) -> Checkpoint:
        """Trains, and returns the last checkpoint. The time budget counts from `began`."""
        self._log = Log(self._train_dir, self._config, self._step, self._progress)
        config, earlier = self._config, self._seconds
        with (
            contextlib.closing(self._log),
            process.stop_requests() as asked,
            devices.explain_memory(TOO_LARGE),
            contextlib.closing(self._saver),
            contextlib.closing(batches_from(self._feed, self._first_step)) as batches,
        ):
            while self._progress < 1 and not self._stop:
                self._start(next(batches), earlier + time.monotonic() - began, asked.is_set())
                self._read_until(AHEAD)
                waited = self._seconds - self._saved_seconds
                if self._step % config.save_every == 0 or 0 < 60 * config.save_minutes <= waited:
                    self._save()
                if config.render_every and self._step % config.render_every == 0:
                    self._validate(validate)
                if self._step % config.gc_every == 0:
                    gc.collect()
            self._save(final=True)
            self._saver.wait()
        arrays, finish = self._checkpoint()
        return finish(devices.fetch(arrays))

    def _validate(self, validate: Validate) -> None:
        self._read_until(0)
        if self._stop:  # A scheduler allows little time between SIGTERM and SIGKILL.
            return
        try:
            validate(self._feed.state.params, self._step, self._progress, self._log)
        except UserError:
            self._save()
            self._saver.wait()
            raise

    def _start(self, drawn: Drawn | None, seconds: float, stop: bool) -> None:
        steps = range(self._step + 1, self._step + 1 + self._feed.steps)
        times = self._seconds, self._idle, self._since
        progress = [max(self._progress, progress_at(self._config, s, *times)) for s in steps]
        progress[:-1] = (min(p, _NEARLY_DONE) for p in progress[:-1])
        clocks = (Clock.at(*when, seconds, stop) for when in zip(steps, progress, strict=True))
        self._running.append((steps[0], progress, self._feed.start(drawn, *clocks)))
        self._step, self._progress = steps[-1], progress[-1]

    def _read_until(self, left: int) -> None:
        """Reads the oldest statistics until only `left` calls of the feed are still running."""
        while len(self._running) > left:
            first, progress, result = self._running.popleft()
            for i, stats in enumerate(self._feed.read(first, result)):
                self._take_in(first + i, progress[i], stats)

    def _take_in(self, step: int, progress: float, stats: dict[str, Any]) -> None:
        self._seconds, self._stop = stats["seconds"], bool(stats["stop"])
        if step <= self._first_step + self._feed.steps:  # The second call comes after all start-up.
            self._idle = self._seconds
        stats["bad_steps"] -= self._adam_start
        self._log.add(step, progress, stats)
        self._bad_streak = int(stats["bad_streak"])
        if self._bad_streak >= self._config.max_bad_steps:
            self._give_up(step)

    def _give_up(self, step: int) -> None:
        self._saver.wait()
        kept = f"The checkpoint of step {self._saved_step} is kept" if self._saved_step else None
        raise UserError(
            f"Stopped at step {step}: the loss or its gradient was not finite for "
            f"{self._bad_streak} steps in a row. {kept or 'No checkpoint was written'}. Lower "
            "Config.lr_init, or set Config.grad_max_norm, and run again."
        )

    def _checkpoint(self) -> tuple[Any, Callable[[Any], Checkpoint]]:
        """What the devices hold of this step, and what makes a checkpoint of it, once fetched."""
        feed, when = self._feed, (self._step, self._progress, self._seconds, self._adam_start)
        if feed.on_devices:
            return (feed.state, feed.errors), lambda got: Checkpoint(got[0], *when, got[1])
        errors = None if feed.errors is None else np.array(feed.errors)
        return feed.state, lambda state: Checkpoint(state, *when, errors)

    def _save(self, final: bool = False) -> None:
        self._read_until(0)
        # Parameters that are failing must not push out the checkpoints of ones that worked.
        if self._step == self._saved_step or (self._bad_streak and not final):
            return
        if self._bad_streak > 1:
            self._give_up(self._step)
        arrays, finish = self._checkpoint()

        def write(fetched: Any) -> None:
            checkpoints.save(self._train_dir, finish(fetched), self._config.keep_checkpoints)
            process.release_memory()

        self._saver.start(arrays, write)
        self._saved_step, self._saved_seconds = self._step, self._seconds
