"""TensorBoard's event file."""

import contextlib
import time
from pathlib import Path
from typing import Any

import numpy as np
from tensorboardX import summary
from tensorboardX.event_file_writer import EventsWriter
from tensorboardX.proto.event_pb2 import Event, SessionLog


class Events:
    """Writes in the caller's thread, so that a full disk raises `OSError` there.

    `SummaryWriter`'s own thread dies of a full disk, and the next call then waits for ever.
    """

    def __init__(self, train_dir: Path, first_step: int) -> None:
        self._file = EventsWriter(str(train_dir.absolute() / "events"), f".{first_step}")
        # This hides what an interrupted run logged after its last checkpoint.
        self._write(first_step, session_log=SessionLog(status=SessionLog.START))

    def add(self, step: int, values: dict[str, Any]) -> None:
        """Logs numbers, and RGB images in [0, 1]."""
        for tag, value in values.items():
            if np.ndim(value):
                entry = summary.image(tag, np.clip(value, 0, 1), dataformats="HWC")
            else:
                entry = summary.scalar(tag, value)
            self._write(step, summary=entry)
        self._file.flush()

    def close(self) -> None:
        """Closes the file. `add` has already reported any failure to write."""
        with contextlib.suppress(OSError):
            self._file.close()

    def _write(self, step: int, **content: Any) -> None:
        self._file.write_event(Event(wall_time=time.time(), step=step, **content))
