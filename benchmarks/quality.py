"""Trains and evaluates the runs whose figures the docs give, through the command line.

    python -m benchmarks.quality --data_root DATA --out runs/bench [NAME ...]

DATA holds the scenes where `ddnerf download` puts them, or by name: lego, mic, fern, horns,
truck_full, truck (a halved copy), beer and fox. The room is ray-traced.
A name may be a pattern, such as 'baked-*'. Runs that have a result are not repeated.
"""

import argparse
import fnmatch
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

_FEW_IMAGES = "--gin_param=Config.test_render_interval=8"
_NOISY = {"fern": 8, "fox": 4}  # With their factors.
_NOISES = {"exposure": "--stops=0.4", "pose": "--degrees=0.3"}
_SCENES = dict.fromkeys(("lego", "mic", "fern", "truck", "room", "beer", "fox"), "")
_SCENES |= {"horns": "Config.factor=8"}
_DOWNLOADED = {name: f"blender/{name}" for name in ("lego", "mic")}
_DOWNLOADED |= {name: f"llff/{name}" for name in ("fern", "horns")}
_DOWNLOADED |= {"truck_full": "tanks_and_temples_nerfpp/truck"}
_FIELD_SHARE = 0.3


def _baked(scene: str, minutes: float, bindings: str = "") -> tuple[str, str, str]:
    field, bake = _FIELD_SHARE * minutes, (1 - _FIELD_SHARE) * minutes
    return scene, "", f"{bindings} Config.max_minutes={field:g} Bake.max_minutes={bake:g}"


RUNS = {  # The scene, the Gin files and the bindings.
    "paper-lego": (  # The paper's networks, trained just enough to know where the object is.
        "lego",
        "blender small",
        "Config.factor=8 MLP.net_depth=8 MLP.net_width=256 MLP.net_width_condition=128 "
        "Model.num_samples=8 Config.batch_size=128 Config.max_steps=3000 Config.lr_init=1e-3",
    ),
    # With no Gin file, as `train` chooses.
    **{scene: (scene, "", sizes) for scene, sizes in _SCENES.items()},
    "lego-30min": ("lego", "", "Config.max_minutes=30"),
    "truck_full": ("truck_full", "", "Config.max_minutes=10"),
    "room-1min": ("room", "", "Config.max_minutes=1"),
    **{f"baked-{scene}": _baked(scene, 5, sizes) for scene, sizes in _SCENES.items()},
    "baked-lego-90s": _baked("lego", 1.5),
    "baked-truck_full": _baked("truck_full", 10),
    "baked-room-1min": _baked("room", 1),
    "baked-room-1min-coarse": _baked("room", 1, "Bake.seeds='coarse'"),
    "baked-room-1min-untaught": _baked("room", 1, "Bake.teacher_fraction=0.0"),
    **{
        f"baked-room-1min-{seeds}": (
            "room",
            "",
            f"Config.max_steps=1 Bake.seeds='{seeds}' Bake.max_minutes=1",
        )
        for seeds in ("random", "sparse")
    },
    "multiscale": ("lego_multiscale", "", "Config.max_minutes=3"),
    **{
        f"noise-{scene}-{noise}": (
            scene if noise == "none" else f"{scene}_{noise}",
            "",
            f"Config.factor={factor} Config.max_minutes=2",
        )
        for scene, factor in _NOISY.items()
        for noise in ("none", *_NOISES)
    },
}


def find_scene(name: str, data_root: Path, out: Path) -> Path:
    """A scene of `data_root`. The room, or a multiscale or noisy copy, is written into `out`."""
    if name in _DOWNLOADED and (data_root / _DOWNLOADED[name]).exists():
        return data_root / _DOWNLOADED[name]
    if (data_root / name).exists() or name in {*_SCENES, *_DOWNLOADED} - {"room"}:
        return data_root / name
    scene, _, variant = name.partition("_")
    if not (copy := out / "scenes" / name).exists():
        source = None if scene == "room" else find_scene(scene, data_root, out)
        command = ["ddnerf_jax", "multiscale", "--data_dir", source, "--output_dir", copy]
        if scene == "room":
            command = ["ddnerf_jax", "demo-scene", "--room", "--size=192", "--data_dir", copy]
        if variant in _NOISES:
            command = [
                "benchmarks.perturb",
                source,
                copy,
                f"--factor={_NOISY[scene]}",
                _NOISES[variant],
            ]
        subprocess.run([sys.executable, "-m", *map(str, command)], check=True)
    return copy


def ddnerf(log: Path, *arguments: str) -> dict[str, float]:
    """Runs a command, and returns its seconds, those of all its threads, and its peak MiB."""
    start = time.monotonic()
    with log.open("w") as output, tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, "-m", "ddnerf_jax", *arguments]
        env = os.environ | {"XDG_CACHE_HOME": cache}  # So that every run has to compile.
        process = subprocess.Popen(command, stdout=output, stderr=subprocess.STDOUT, env=env)
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        sys.exit(f"ddnerf {arguments[0]} failed. See {log}.")
    cpu, memory = usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024
    return {"seconds": time.monotonic() - start, "cpu": cpu, "memory": memory}


def evaluate(run: Path, log: Path) -> dict[str, Any]:
    """A run's metrics on its test views."""
    if not (metrics := run / "test_preds" / "metrics.json").exists():
        ddnerf(log, "eval", f"--train_dir={run}", "--lpips=none", _FEW_IMAGES)
    return json.loads(metrics.read_text())


def measure(name: str, data_root: Path, out: Path) -> dict[str, float]:
    """One run's metrics, time and memory."""
    scene, files, bindings = RUNS[name]
    run, result = out / name, out / f"{name}.json"
    if not result.exists():
        if run.exists():
            sys.exit(f"{run} is unfinished, so it cannot be timed. Remove it.")
        flags = [f"--gin_file={file}" for file in files.split()]
        given = [f"--gin_param={binding}" for binding in bindings.split()]
        baking = [flag for flag in given if "=Bake." in flag]
        flags += [flag for flag in given if flag not in baking]
        flags += [f"--data_dir={find_scene(scene, data_root, out)}", f"--train_dir={run}"]
        cost = ddnerf(out / f"{name}.train.log", "train", *flags)
        if baking:
            more = ddnerf(out / f"{name}.bake.log", "bake", f"--train_dir={run}", *baking)
            cost = {k: max(v, more[k]) if k == "memory" else v + more[k] for k, v in cost.items()}
            run /= "splats"
        scores = evaluate(run, out / f"{name}.eval.log")
        figures = {key: scores[key] for key in ("psnr", "psnr_cc", "ssim", "step")}
        pixels = statistics.mean(view["width"] * view["height"] for view in scores["images"])
        figures["rays"] = pixels / scores["render_seconds"]
        result.write_text(json.dumps(figures | cost))
    return json.loads(result.read_text())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=["*"], help=", ".join(RUNS))
    parser.add_argument("--data_root", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/bench"))
    parser.add_argument("--fields", action="store_true", help="also score each bake's own field")
    args = parser.parse_args()
    names = [name for name in RUNS if any(fnmatch.fnmatch(name, p) for p in args.names)]
    if not names:
        parser.error(f"no run is named so. Choose from {', '.join(RUNS)}")
    args.out.mkdir(parents=True, exist_ok=True)
    row = "{psnr:.2f} dB  {psnr_cc:.2f} corrected  SSIM {ssim:.3f}  {step} steps  "
    row += "{seconds:.0f} s  {cpu:.0f} CPU s  {memory:.0f} MiB  renders {rays:,.0f} rays/s"
    for name in names:
        print(f"{name:26}", row.format(**measure(name, args.data_root, args.out)), flush=True)
        if args.fields and name.startswith("baked-"):
            scores = evaluate(args.out / name, args.out / f"{name}.field.log")
            print(f"{'  its field':26}", "{psnr:.2f} dB  SSIM {ssim:.3f}".format(**scores))


if __name__ == "__main__":
    main()
