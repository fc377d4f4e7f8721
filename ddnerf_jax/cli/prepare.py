"""`ddnerf prepare`."""

import argparse
import shlex

from ddnerf_jax.cli import flags

HELP = "find the camera poses of a video or a folder of photos, and write a scene"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("input", metavar="INPUT", help="a video file, or a folder of photos")
    parser.add_argument("--data_dir", required=True, help="a new or empty folder for the scene")
    flags.add_frames(parser)


def run(args: argparse.Namespace) -> None:
    from ddnerf_jax import console
    from ddnerf_jax.jobs.prepare import prepare

    prepare(args.input, args.data_dir, args.frames)
    console.say(f"Next: ddnerf train --data_dir {shlex.quote(args.data_dir)} --train_dir RUN")
