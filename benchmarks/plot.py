"""Plots lego's PSNR against training time, from the results of `benchmarks.quality`.

python -m benchmarks.plot --results runs/bench --output psnr-time.png
"""

import argparse
import json
from pathlib import Path

from matplotlib.figure import Figure

SERIES = {
    "fast": ("fast-lego-1", "fast-lego-2", "fast-lego-5"),
    "with DDNeRF's sampler": ("fast-lego-1-ddnerf",),
    "with planes": ("fast-lego-1-planes",),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--results", type=Path, default=Path("runs/bench"))
    parser.add_argument("--output", type=Path, default=Path("runs/bench/psnr-time.png"))
    args = parser.parse_args()
    figure = Figure((5.5, 3.2), layout="constrained")
    axes = figure.add_subplot(title="Lego at 200×200: each point is a whole run")
    for (label, names), marker in zip(SERIES.items(), "os^", strict=True):
        runs = [json.loads((args.results / f"{name}.json").read_text()) for name in names]
        minutes, psnrs = [run["seconds"] / 60 for run in runs], [run["psnr"] for run in runs]
        axes.plot(minutes, psnrs, marker=marker, label=label)
    axes.set(xlabel="minutes, start-up included", ylabel="test PSNR (dB)", xlim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(args.output, dpi=110)
    print(f"Wrote {args.output}")


if __name__ == "__main__":
    main()
