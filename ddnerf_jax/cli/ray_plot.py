"""`ddnerf ray-plot`."""

import argparse

from ddnerf_jax.cli import comparing

HELP = "plot the weights and samples along one pixel's ray, across checkpoints and runs"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    comparing.add_arguments(parser)
    parser.add_argument(
        "--pixel",
        type=int,
        nargs=2,
        metavar=("X", "Y"),
        help="from the top left, at the first run's size (default: the middle)",
    )
    parser.add_argument(
        "--step",
        type=int,
        nargs="+",
        action="extend",
        help="the checkpoints (default: up to four, from each run's oldest to its newest)",
    )


def run(args: argparse.Namespace) -> None:
    from ddnerf_jax.jobs.compare import compare_rays

    comparing.draw(args, None, lambda runs, view: compare_rays(runs, view, args.pixel, args.step))
