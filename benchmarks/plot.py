"""Plots lego's PSNR against training time, from the results of `benchmarks.quality`.

python -m benchmarks.plot --results runs/bench --output psnr-time.png
"""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure

import ddnerf_jax
from ddnerf_jax.training import checkpoints

MINUTE_RUNS = {
    "fast-lego-1": "one minute",
    "fast-lego-1-planes": "one minute, with planes",
    "fast-lego-1-ddnerf": "one minute, with DDNeRF's sampler",
}


def _scored_checkpoints(train_dir: Path) -> tuple[list[float], list[float]]:
    """The minutes and the test PSNR of each checkpoint that the run kept."""
    run, minutes, psnrs = ddnerf_jax.load_run(train_dir), [], []
    for step in checkpoints.steps(train_dir):
        run.reload(step)
        minutes.append(run.seconds / 60)
        psnrs.append(ddnerf_jax.evaluate(run, save_output=False, lpips="none")["psnr"])
    return minutes, psnrs


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("runs/bench"))
    parser.add_argument("--output", type=Path, default=Path("runs/bench/psnr-time.png"))
    args = parser.parse_args()
    figure = Figure((6.5, 3.6), layout="constrained")
    axes = figure.add_subplot(title="fast, on lego at 200×200")
    curve = _scored_checkpoints(args.results / "fast-lego-5")
    axes.plot(*curve, marker="o", label="five minutes, and its checkpoints")
    for (name, label), marker in zip(MINUTE_RUNS.items(), "os^", strict=True):
        run = json.loads((args.results / f"{name}.json").read_text())
        axes.plot(run["seconds"] / 60, run["psnr"], marker, label=label)
    axes.set(xlabel="minutes, start-up included", ylabel="test PSNR (dB)", xlim=(0, None))
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=2, frameon=False)
    figure.savefig(args.output, dpi=110)
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
