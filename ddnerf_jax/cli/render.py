"""`ddnerf render`."""

import argparse

from ddnerf_jax.cli import flags

HELP = "render a camera path to video, in colour and in depth"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--path",
        default="auto",
        help="orbit: a level circle; ellipse: fitted to the cameras; follow: a smooth way along "
        "them; spiral: LLFF's, for a forward-facing scene; train: the training cameras; dataset: "
        "the scene's own path; panorama: a 360° view; auto (default): whichever suits the scene; "
        "or a transforms.json or nerfstudio camera path file",
    )
    parser.add_argument(
        "--dataparser_transforms",
        metavar="FILE",
        help="for a path saved by nerfstudio's viewer, that run's dataparser_transforms.json",
    )
    parser.add_argument(
        "--data_dir", help="for --dataparser_transforms: the scene, if it has moved"
    )
    parser.add_argument("--frames", type=int, help="the number of frames")
    parser.add_argument("--fps", type=float, help="frames a second (default: the file's, or 30)")
    parser.add_argument("--width", type=int, help="in pixels (default: as in training)")
    parser.add_argument("--height", type=int, help="in pixels (default: in proportion)")
    parser.add_argument("--format", default="mp4", choices=("mp4", "gif", "png"))
    parser.add_argument("--output_dir", help="where to write (default: video/ in the run)")
    moving = parser.add_argument_group("time-varying methods (default: camera and time both move)")
    moving.add_argument(
        "--time", type=float, help="freeze time, from 0 (the first training frame) to 1 (the last)"
    )
    moving.add_argument(
        "--still_camera",
        type=int,
        nargs="?",
        const=0,
        metavar="N",
        help="hold camera N of the path (default: its first) while time runs",
    )
    flags.add_step(parser)
    flags.add_job(parser)


def run(args: argparse.Namespace) -> None:
    from ddnerf_jax.jobs.render_video import render_video

    flags.start_job(args)
    render_video(
        flags.open_run(args),
        args.path,
        args.frames,
        args.fps,
        args.width,
        args.height,
        args.format,
        args.output_dir,
        args.time,
        args.still_camera,
        args.dataparser_transforms,
        args.data_dir,
    )
