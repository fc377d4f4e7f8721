"""What the user sees while a job runs."""

import os
import sys
from collections.abc import Iterable
from typing import TextIO

_muted = False


def mute() -> None:
    """Silences this process. In a job on several hosts, one speaks for all."""
    global _muted
    _muted = True


def _print(text: str, stream: TextIO) -> None:
    """A log that cannot be written must not end a job: Ctrl-C kills `tee` before we have saved."""
    if _muted:
        return
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
    except OSError:
        pass


def say(text: str) -> None:
    """Prints a line at once, also into a pipe."""
    _print(text, sys.stdout)


def warn(text: str) -> None:
    """Prints a warning on stderr."""
    _print(f"Warning: {text}", sys.stderr)


def warn_all(texts: Iterable[str | None]) -> None:
    """Prints each warning that there is."""
    for text in filter(None, texts):
        warn(text)


def is_terminal() -> bool:
    """Whether a progress bar would be seen as one."""
    return not _muted and sys.stdout.isatty()
