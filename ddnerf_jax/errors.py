"""The error for mistakes that a user can put right."""

import contextlib
from collections.abc import Iterator


class UserError(Exception):
    """Bad input. The message names the file or key and the remedy.

    The command line prints it without a traceback.
    """


@contextlib.contextmanager
def needs_extra(extra: str) -> Iterator[None]:
    """Turns a failed import of an optional package into the command that installs it."""
    try:
        yield
    except ImportError as error:
        raise UserError(
            f"This needs the {extra} extra ({error}). In a checkout of ddnerf_jax, run: "
            f"pip install '.[{extra}]'"
        ) from error
