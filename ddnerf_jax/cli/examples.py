"""The examples with which each command's help ends."""

EXAMPLES = {
    "capture": (
        "clip.mp4 --output_dir clip",
        "clip.mp4 --output_dir clip --minutes 20  # trains on",
    ),
    "download": ("blender lego --data_root scenes",),
    "prepare": ("clip.mp4 --data_dir scenes/clip",),
    "inspect": ("--data_dir scenes/clip",),
    "train": (
        "--data_dir scenes/lego --train_dir runs/lego --minutes 5",
        "--data_dir scenes/lego --train_dir runs/thesis --gin_file blender",
        "--train_dir runs/lego --minutes 20  # trains on",
    ),
    "bake": ("--train_dir runs/lego --minutes 3  # writes runs/lego/splats",),
    "eval": ("--train_dir runs/lego",),
    "render": ("--train_dir runs/lego --path orbit --width 400 --format gif",),
    "view": ("--train_dir runs/lego",),
    "export": (
        "--train_dir runs/lego --html lego.html",
        "--train_dir runs/lego/splats --splats lego.spz --y_up",
        "--train_dir clip/run/splats --mesh clip.glb --subject --texture --y_up",
    ),
    "sweep": ("sweeps/grid_cpu.toml --data_root scenes --dry_run",),
    "report": ("runs/lego runs/thesis --output_dir report",),
    "ray-plot": ("--train_dir runs/thesis --pixel 100 120 --output ray.png",),
    "disparity": ("--train_dir runs/thesis --output disparity.png",),
    "fit-image": ("photo.jpg --train_dir runs/photo --compare",),
    "multiscale": ("--data_dir scenes/lego --output_dir scenes/lego_multiscale",),
    "import-mipnerf": ("--checkpoint theirs/lego --data_dir scenes/lego --train_dir runs/theirs",),
    "demo-scene": ("--data_dir scenes/demo",),
    "benchmark": ("",),
}


def epilog(*commands: str, first_only: bool = False) -> str:
    """The examples of `commands`, as the end of a help text."""
    lines = [
        f"  ddnerf {name} {arguments}".rstrip()
        for name in commands
        for arguments in EXAMPLES[name][: 1 if first_only else None]
    ]
    return "\n".join(["examples:", *lines])
