"""Reporting on training: the progress bar and TensorBoard."""

import math
import time
from pathlib import Path

import numpy as np
from tensorboardX import SummaryWriter
from tqdm import tqdm

from ddnerf_jax import console
from ddnerf_jax.config import Config
from ddnerf_jax.training import devices

_SCALARS = ("loss", "learning_rate", "bad_steps")
_COLLAPSE_AFTER, _COLLAPSE_OPACITY = 100, 0.02


class Log:
    """Averages the steps' figures, and reports every `Config.print_every` steps."""

    def __init__(self, train_dir: Path, config: Config, step: int, progress: float) -> None:
        self._config = config
        self._window: list[dict[str, float]] = []
        self._mark = (time.monotonic(), step, progress)
        self._first = step + 1
        self._warned_empty = False
        self._writer = None
        if devices.is_main():
            # `purge_step` hides what an interrupted run logged after its last checkpoint.
            purge_step = self._first if step else None
            self._writer = SummaryWriter(str(train_dir), purge_step=purge_step, flush_secs=10)
        self._bar = tqdm(
            total=1.0,
            initial=progress,
            bar_format="{percentage:3.0f}%|{bar}| {desc}",
            desc="compiling",
            disable=not console.is_terminal(),
            dynamic_ncols=True,
        )

    def add(self, step: int, progress: float, stats: dict[str, float]) -> None:
        """Takes in one finished step."""
        if not stats["bad_streak"]:
            self._window.append(stats)
        elif stats["bad_streak"] == 1:
            self.say(f"Skipping step {step}: its loss or gradient is not finite.", warning=True)
        self._bar.update(progress - self._bar.n)
        if step == self._first:  # Its time went on compiling.
            self._mark = (time.monotonic(), step, progress)
        if step % self._config.print_every == 0 or progress >= 1:
            self._report(step, progress, stats)

    def _report(self, step: int, progress: float, last: dict[str, float]) -> None:
        then, step_then, progress_then = self._mark
        self._mark = (time.monotonic(), step, progress)
        window, self._window = self._window, []
        if not window:
            return
        mean = {name: float(np.mean([stats[name] for stats in window])) for name in last}
        seconds = max(self._mark[0] - then, 1e-9)
        psnr = -10 * math.log10(max(mean["mse"], 1e-10))
        speed = (step - step_then) * self._config.batch_size / seconds
        line = f"step {step}  loss {mean['loss']:.5f}  PSNR {psnr:.2f}"
        if progress > progress_then:
            left = tqdm.format_interval((1 - progress) * seconds / (progress - progress_then))
            line += f"  {speed:,.0f} rays/s  {left} left"
        if last["bad_steps"]:
            line += f"  {last['bad_steps']:.0f} skipped"
        if console.is_terminal():
            self._bar.set_description_str(line)
        else:
            console.say(line)

        mean |= {name: last[name] for name in ("learning_rate", "bad_steps")}
        scalars = {
            name: v for name, v in mean.items() if name in _SCALARS or name.endswith("_loss")
        }
        self.scalars(step, "train", scalars | {"psnr": psnr, "rays_per_sec": speed})
        empty = mean["covered"] < _COLLAPSE_OPACITY * mean["contrast"]
        if empty and step >= _COLLAPSE_AFTER and not self._warned_empty:
            self._warned_empty = True
            self.say(
                f"At step {step} the model has collapsed to an empty scene, and may not recover. "
                "Check the cameras and bounds with `ddnerf inspect`; then lower Config.lr_init or "
                "raise Config.lr_delay_steps, in a new --train_dir.",
                warning=True,
            )

    def say(self, text: str, warning: bool = False) -> None:
        """Prints a line above the bar."""
        with tqdm.external_write_mode():
            (console.warn if warning else console.say)(text)

    def scalars(self, step: int, group: str, values: dict[str, float]) -> None:
        """Logs numbers to TensorBoard."""
        for name, value in values.items() if self._writer else ():
            self._writer.add_scalar(f"{group}/{name}", value, step)

    def images(self, step: int, group: str, images: dict[str, np.ndarray]) -> None:
        """Logs RGB pictures in [0, 1] to TensorBoard."""
        for name, image in images.items() if self._writer else ():
            self._writer.add_image(f"{group}/{name}", np.clip(image, 0, 1), step, dataformats="HWC")

    def close(self) -> None:
        """Ends the bar and writes out what is waiting."""
        self._bar.close()
        if self._writer:
            self._writer.close()
