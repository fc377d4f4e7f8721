"""`ddnerf capture`."""

import argparse

from ddnerf_jax.cli import flags

HELP = "go from a video or a folder of photos to a scene, a run, a video, a mesh and a web page"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("source", metavar="SOURCE", help="a video file, or a folder of photos")
    parser.add_argument(
        "--output_dir", required=True, help="a new or empty folder, or one to resume"
    )
    parser.add_argument(
        "--minutes", type=float, help="the time budget for all the stages together (default 10)"
    )
    flags.add_frames(parser)
    flags.add_gin(parser)


def run(args: argparse.Namespace) -> None:
    from ddnerf_jax.jobs.capture import capture

    flags.tune_process()
    capture(args.source, args.output_dir, args.minutes, args.frames, args.gin_file, args.gin_param)
