"""`ddnerf disparity`."""

import argparse

from ddnerf_jax.cli import comparing, flags

HELP = "draw one view's coarse disparity beside its fine disparity, for one run or several"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    comparing.add_arguments(parser)
    flags.add_step(parser)


def run(args: argparse.Namespace) -> None:
    from ddnerf_jax.jobs.compare import compare_disparity

    comparing.draw(args, args.step, compare_disparity)
