"""`ddnerf train`."""

import argparse
import time

from ddnerf_jax.cli import flags

HELP = "train a model, or resume a run"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--data_dir", help="the scene's folder (a resumed run remembers it)")
    parser.add_argument(
        "--minutes",
        type=flags.minutes,
        help="the time budget of all attempts together; a larger one trains on "
        "(sets Config.max_minutes)",
    )
    parser.add_argument(
        "--render_every",
        type=int,
        metavar="N",
        help="steps between validation views, 0 for none (sets Config.render_every)",
    )
    flags.add_job(parser)


def run(args: argparse.Namespace) -> None:
    began = time.monotonic()
    from ddnerf_jax.machine import process

    process.import_tensorboard_locally()
    from ddnerf_jax.jobs.train import train
    from ddnerf_jax.training import traces

    flags.start_job(args, training=True)
    if vars(args).get("own_process") and (cache := process.own_cache()):
        traces.keep_in(cache / "traced")
    bindings = list(args.gin_param)
    if args.minutes is not None:
        bindings.append(f"Config.max_minutes = {args.minutes}")
    if args.render_every is not None:
        bindings.append(f"Config.render_every = {max(args.render_every, 0)}")
    train(args.data_dir, args.train_dir, args.gin_file, bindings, args.chunk, began)
