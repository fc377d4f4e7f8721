"""Reporting on a field's training."""

import math
import time
from pathlib import Path

import numpy as np
from tqdm import tqdm

from ddnerf_jax.config import Config
from ddnerf_jax.machine import devices
from ddnerf_jax.store.reporter import Reporter

_SCALARS = ("loss", "learning_rate", "bad_steps")
_COLLAPSE_AFTER, _COLLAPSE_OPACITY = 100, 0.02


class Log(Reporter):
    """Averages the steps' statistics, and reports every `Config.print_every` steps."""

    def __init__(self, train_dir: Path, config: Config, step: int, progress: float) -> None:
        self._config = config
        self._window: list[dict[str, float]] = []
        self._mark = (time.monotonic(), step, progress)
        self._first = step + 1
        self._warned_empty = False
        with devices.together():
            super().__init__(train_dir if devices.is_main() else None, step, progress)

    def add(self, step: int, progress: float, stats: dict[str, float]) -> None:
        """Takes in one finished step."""
        if not stats["bad_streak"]:
            self._window.append(stats)
        elif stats["bad_streak"] == 1:
            self.say(f"Skipping step {step}: its loss or gradient is not finite.", warning=True)
        self.advance(progress)
        if step == self._first:  # Its time was spent compiling, and is left out of the speed.
            self._mark = (time.monotonic(), step, progress)
            self._bar.set_description_str("training")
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
        self.show(line)

        mean |= {name: last[name] for name in ("learning_rate", "bad_steps")}
        scalars = {
            name: v for name, v in mean.items() if name in _SCALARS or name.endswith("_loss")
        }
        self.record(step, "train", scalars | {"psnr": psnr, "rays_per_sec": speed})
        empty = mean["covered"] < _COLLAPSE_OPACITY * mean["contrast"]
        if empty and step >= _COLLAPSE_AFTER and not self._warned_empty:
            self._warned_empty = True
            self.say(
                f"At step {step} the model has collapsed to an empty scene, and may not recover. "
                "Check the cameras and bounds with `ddnerf inspect`; then lower Config.lr_init or "
                "raise Config.lr_delay_steps, in a new --train_dir.",
                warning=True,
            )
