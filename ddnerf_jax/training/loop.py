"""The training loop."""

import collections
import contextlib
import dataclasses
import functools
import gc
import itertools
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ddnerf_jax.config import Config
from ddnerf_jax.data.drawing.batches import Batch, draw_batch, draw_candidates
from ddnerf_jax.data.drawing.depth_hints import make_hints
from ddnerf_jax.data.drawing.error_map import ErrorMap
from ddnerf_jax.data.scene import Scene, Views
from ddnerf_jax.errors import UserError
from ddnerf_jax.machine import devices, process
from ddnerf_jax.machine.dispatch import PackedStep, drawn_ahead
from ddnerf_jax.settings import Settings
from ddnerf_jax.store import checkpoints
from ddnerf_jax.store.checkpoints import Checkpoint
from ddnerf_jax.training.logs import Log
from ddnerf_jax.training.loss import seeks_motion, tracks_errors
from ddnerf_jax.training.step import Clock, make_step

Validate = Callable[[Any, int, float, Log], None]
"""Called now and then with the parameters on the devices, the step, the progress and the log."""

_TOO_LARGE = "Config.microbatch_size (rays at a time) or Config.batch_size"

_AHEAD = 2
"""How many steps the host starts before it reads the first one's statistics."""


_CLOSING_SECONDS = 4.0
"""The part of a time budget that is kept for the last steps, the checkpoint and the exit."""


def progress_at(config: Config, step: int, seconds: float, idle: float = 0.0) -> float:
    """How far the run has come, by steps or by its time budget, whichever is further.

    The `idle` seconds of start-up count against the budget, but the schedules do not move in them.
    """
    budget = max(60 * config.max_minutes - _CLOSING_SECONDS, 56 * config.max_minutes)
    by_time = 0.0
    if budget:
        by_time = 1.0 if seconds >= budget else max(seconds - idle, 0) / (budget - idle)
    return min(max(step / config.max_steps, by_time), 1.0)


@contextlib.contextmanager
def _stop_requests() -> Iterator[threading.Event]:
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


class Loop:
    """Takes steps from a checkpoint until the run is done or asked to stop.

    Every decision rests on the step and on statistics that come back from the devices, so all
    hosts take the same one without another exchange.
    """

    def __init__(
        self, train_dir: Path, settings: Settings, scene: Scene, start: Checkpoint
    ) -> None:
        """Compiles the step. Images decoded after this reuse the compiler's memory."""
        self._train_dir, self._config = train_dir, settings.config
        self._take_step = PackedStep(make_step(settings, scene.space))
        self._draw: Callable[..., Batch] = draw_candidates
        if not seeks_motion(settings):
            observations = scene.observations() if self._config.depth_loss_mult else None
            tolerance = 4 * self._config.depth_tolerance
            hints = observations and make_hints(observations, scene.cameras("train"), tolerance)
            self._draw = functools.partial(draw_batch, hints=hints)
        self._tracks_errors = tracks_errors(settings)
        self._errors: ErrorMap | None = None
        self._cameras = devices.replicate(scene.cameras("train"))
        self._state = devices.replicate(start.state)
        # Of the last checkpoint. Its state is not kept, because a grid's is large.
        self._saved_step, self._saved_seconds = start.step, start.seconds
        self._adam_start, self._stored_errors = start.adam_start, start.errors
        self._step, self._seconds = start.step, start.seconds
        self._progress = progress_at(self._config, start.step, start.seconds)
        self._stop, self._idle = False, 0.0
        self._running: collections.deque[tuple[int, float, Any]] = collections.deque()
        with devices.explain_memory(_TOO_LARGE):
            # Only the batch's shapes matter here, and sparse points lie in views not yet read.
            config = dataclasses.replace(self._config, depth_fraction=0.0)
            batch = self._draw(scene.views("train", [0]), config, 0, devices.share())
            clock = self._clock(0.0, False)
            self._take_step.lower(self._state, self._cameras, batch, clock).compile()
        process.release_memory()

    def run(self, views: Views, validate: Validate, began: float) -> Checkpoint:
        """Trains, and returns the last checkpoint. The time budget counts from `began`."""
        self._log = Log(self._train_dir, self._config, self._step, self._progress)
        config, earlier = self._config, self._seconds
        if self._tracks_errors:
            self._errors = ErrorMap(views, config, self._stored_errors)
        with (
            contextlib.closing(self._log),
            _stop_requests() as asked,
            devices.explain_memory(_TOO_LARGE),
            contextlib.closing(self._batches(views)) as batches,
        ):
            while self._progress < 1 and not self._stop:
                self._start_step(next(batches), earlier + time.monotonic() - began, asked.is_set())
                self._read_until(_AHEAD)
                waited = self._seconds - self._saved_seconds
                if self._step % config.save_every == 0 or 0 < 60 * config.save_minutes <= waited:
                    self._save()
                if config.render_every and self._step % config.render_every == 0:
                    self._validate(validate)
                if self._step % config.gc_every == 0:
                    gc.collect()
            self._save(final=True)
        return self._checkpoint(copy=True)

    def _validate(self, validate: Validate) -> None:
        self._read_until(0)
        if self._stop:  # A scheduler allows little time between SIGTERM and SIGKILL.
            return
        try:
            validate(self._state.params, self._step, self._progress, self._log)
        except UserError:
            self._save()
            raise

    def _batches(self, views: Views) -> Generator[Batch, None, None]:
        """The batches of the steps to come.

        Beside an accelerator, a thread draws each while the one before is dispatched. On a CPU
        that thread would only take time from the step, so the loop draws while `_AHEAD` steps run.
        """
        steps, shard = itertools.count(self._step + 1), devices.share()
        more = {"errors": self._errors} if self._errors else {}
        batches = (self._draw(views, self._config, step, shard, **more) for step in steps)
        return batches if devices.on_cpu() else drawn_ahead(batches)

    def _start_step(self, batch: Batch, seconds: float, stop: bool) -> None:
        self._step += 1
        progress = progress_at(self._config, self._step, self._seconds, self._idle)
        self._progress = max(self._progress, progress)
        clock = self._clock(seconds, stop)
        self._state, stats = self._take_step(self._state, self._cameras, batch, clock)
        self._running.append((self._step, self._progress, stats))

    def _clock(self, seconds: float, stop: bool) -> Clock:
        return Clock(np.int32(self._step), *np.array([self._progress, seconds, stop], np.float32))

    def _read_until(self, left: int) -> None:
        """Reads the oldest steps' statistics until only `left` steps are still running."""
        while len(self._running) > left:
            step, progress, on_devices = self._running.popleft()
            stats = self._take_step.read(on_devices)
            self._seconds, self._stop = stats["seconds"], bool(stats["stop"])
            if self._errors:
                self._errors.update(step, stats.pop("errors"))
            if step <= 2:  # The second step's clock is the first to be read after compiling.
                self._idle = self._seconds
            stats["bad_steps"] -= self._adam_start
            self._log.add(step, progress, stats)
            if stats["bad_streak"] >= self._config.max_bad_steps:
                self._give_up(step, int(stats["bad_streak"]))

    def _give_up(self, step: int, streak: int) -> None:
        kept = f"The checkpoint of step {self._saved_step} is kept" if self._saved_step else None
        raise UserError(
            f"Stopped at step {step}: the loss or its gradient was not finite for {streak} steps "
            f"in a row. {kept or 'No checkpoint was written'}. Lower Config.lr_init, or set "
            "Config.grad_max_norm, and run again."
        )

    def _checkpoint(self, copy: bool) -> Checkpoint:
        state = devices.fetch(self._state, copy)
        errors = self._errors.errors if self._errors else None
        when = self._step, self._progress, self._seconds
        return Checkpoint(state, *when, self._adam_start, errors)

    def _save(self, final: bool = False) -> None:
        self._read_until(0)
        if self._step == self._saved_step:
            return
        checkpoint = self._checkpoint(copy=False)
        state = checkpoint.state
        # Parameters that are failing must not push out the checkpoints of ones that worked.
        if state.bad_streak and not final:
            return
        if state.bad_streak > 1:
            self._give_up(self._step, int(state.bad_streak))
        with devices.together():
            if devices.is_main():
                checkpoints.save(self._train_dir, checkpoint, self._config.keep_checkpoints)
        self._saved_step, self._saved_seconds = self._step, self._seconds
        process.release_memory()
