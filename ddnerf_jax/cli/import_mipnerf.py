"""`ddnerf import-mipnerf`."""

import argparse

from ddnerf_jax.cli import flags

HELP = "make a run from a checkpoint of mip-NeRF's own program"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--checkpoint", required=True, help="checkpoint_<step>, or its folder")
    parser.add_argument("--data_dir", required=True, help="the scene that it was trained on")
    parser.add_argument("--train_dir", required=True, help="the new run's folder")
    flags.add_gin(parser)


def run(args: argparse.Namespace) -> None:
    from ddnerf_jax.jobs.import_mipnerf import import_mipnerf

    import_mipnerf(args.checkpoint, args.data_dir, args.train_dir, args.gin_file, args.gin_param)
