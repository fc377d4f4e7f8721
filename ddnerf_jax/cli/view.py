"""`ddnerf view`."""

import argparse
import contextlib

from ddnerf_jax.cli import flags

HELP = "orbit a run in a browser, also while it trains"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--train_dir", required=True, help="the run's folder")
    parser.add_argument(
        "--host", default="127.0.0.1", help="where to listen (default: for this machine alone)"
    )
    parser.add_argument("--port", type=int, default=8080, help="default 8080; 0 takes a free one")
    flags.add_step(parser)
    flags.add_gin(parser)
    # One host renders, in chunks that are small enough to follow the mouse.
    parser.set_defaults(coordinator=None, num_hosts=None, host_id=None, chunk=2048)


def run(args: argparse.Namespace) -> None:
    from ddnerf_jax.viewer.server import listen, serve

    with listen(args.host, args.port) as server:
        flags.start_job(args)
        opened = flags.open_run(args)
        with contextlib.suppress(KeyboardInterrupt):  # It is the only way to finish.
            serve(server, opened, follow=args.step is None)
