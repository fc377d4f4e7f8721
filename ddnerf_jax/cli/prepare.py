"""`ddnerf prepare`."""

import argparse
import shlex

HELP = "find the camera poses of a video or a folder of photos, and write a scene"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a video file, or a folder of photos")
    parser.add_argument("--data_dir", required=True, help="a new or empty folder for the scene")
    add_posing_flags(parser)


def add_posing_flags(parser: argparse.ArgumentParser) -> None:
    """The flags of the commands that pose footage."""
    parser.add_argument(
        "--frames", type=int, help="how many to pose (default: 100 of a video, or every photo)"
    )


def run(args: argparse.Namespace) -> None:
    from ddnerf_jax import console
    from ddnerf_jax.jobs.prepare import prepare

    prepare(args.input, args.data_dir, args.frames)
    console.say(f"Next: ddnerf train --data_dir {shlex.quote(args.data_dir)} --train_dir RUN")
