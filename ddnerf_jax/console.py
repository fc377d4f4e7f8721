"""What the user sees while a job runs."""

import sys
from collections.abc import Iterable

_muted = False


def mute() -> None:
    """Silences this process. In a job on several hosts, one speaks for all."""
    global _muted
    _muted = True


def say(text: str) -> None:
    """Prints a line at once, also into a pipe."""
    if not _muted:
        print(text, flush=True)


def warn(text: str) -> None:
    """Prints a warning on stderr."""
    if not _muted:
        print(f"Warning: {text}", file=sys.stderr, flush=True)


def warn_all(texts: Iterable[str | None]) -> None:
    """Prints each warning that there is."""
    for text in filter(None, texts):
        warn(text)


def is_terminal() -> bool:
    """Whether a progress bar would be seen as one."""
    return not _muted and sys.stdout.isatty()
