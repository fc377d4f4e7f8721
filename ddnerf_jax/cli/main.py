"""The `ddnerf` command."""

import argparse
import contextlib
import importlib
import io
import sys
import warnings
from collections.abc import Sequence
from typing import NoReturn

from ddnerf_jax.errors import UserError

COMMANDS = (
    *("capture", "prepare", "inspect", "train", "eval", "render", "view", "export"),
    *("sweep", "report", "ray-plot", "disparity"),
    *("fit-image", "multiscale", "import-mipnerf", "demo-scene"),
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """Prints the mistake alone. The usage text would bury it."""
        self.exit(2, f"Error: {message}. See `{self.prog} --help`.\n")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="ddnerf", description="Radiance fields from posed images.")
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    for name in COMMANDS:
        module = importlib.import_module(f"ddnerf_jax.cli.{name.replace('-', '_')}")
        command = commands.add_parser(
            name, help=module.HELP, description=module.HELP, allow_abbrev=False
        )
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    return parser


def _set_up_output() -> None:
    """Settings of the whole process, which only a command may change."""
    for stream in (sys.stdout, sys.stderr):
        # Windows encodes redirected output as cp1252, which lacks most scripts.
        if isinstance(stream, io.TextIOWrapper) and stream.errors == "strict":
            stream.reconfigure(errors="backslashreplace")
    # Pillow warns from 89 megapixels, which real cameras exceed. We have our own limit.
    warnings.filterwarnings("ignore", r"Image size \(\d+ pixels\) exceeds limit", module="PIL")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs a command and returns its exit status."""
    _set_up_output()
    args = _parser().parse_args(argv)
    try:
        with contextlib.redirect_stdout(
            sys.stderr if vars(args).get("logtostderr") else sys.stdout
        ):
            args.run(args)
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 130
    return 0
