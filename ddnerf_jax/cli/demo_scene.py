"""`ddnerf demo-scene`: makes a scene to train on, with nothing to download."""

import argparse
from pathlib import Path

HELP = "ray-trace a small scene to train on, with exact depth"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data_dir", type=Path, required=True, help="a new or empty folder")
    parser.add_argument(
        "--size", type=int, default=128, help="each image's height in pixels (default: %(default)s)"
    )
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument(
        "--room",
        action="store_true",
        help="a room as a phone captures it, with drifting exposure, noise and imperfect poses",
    )
    kinds.add_argument(
        "--moving",
        action="store_true",
        help="a scene that changes over time, with masks and views of its background",
    )


def run(args: argparse.Namespace) -> None:
    from ddnerf_jax.synthetic import write_moving_scene, write_room, write_scene

    write = write_room if args.room else write_moving_scene if args.moving else write_scene
    write(args.data_dir, size=args.size)
    print(f"The demo scene is in {args.data_dir}, {args.size} pixels high.")
