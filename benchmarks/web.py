"""Measures runs' web pages: their size, and how well Chromium's image matches Python's.

    python -m benchmarks.web runs/lego runs/fern runs/beer --out runs/web

It leaves each page in `--out`, with the two images side by side. It fails under 33 dB, or at 20 MB.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
from PIL import Image

from benchmarks import browser
from ddnerf_jax.jobs.export import export
from ddnerf_jax.jobs.run import load_run

LEAST_PSNR, MOST_MEGABYTES = 33, 20
DEVICES: dict[str, dict] = {
    "desktop": {"viewport": {"width": 960, "height": 540}},
    "phone": {"viewport": {"width": 360, "height": 720}, "is_mobile": True, "has_touch": True},
}


def psnr(drawn: np.ndarray, rendered: np.ndarray) -> float:
    """Of the page's image against Python's, which is not rounded to eight bits."""
    return float(-10 * np.log10(np.mean((drawn - rendered.clip(0, 1)) ** 2)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("runs", type=Path, nargs="+")
    parser.add_argument("--out", type=Path, default=Path("runs/web"))
    parser.add_argument("--camera", type=int, default=3, help="a training camera's index")
    parser.add_argument(
        "--screenshots", nargs="+", choices=DEVICES, default=[], help="also save the opening view"
    )
    args = parser.parse_args()
    if not browser.find_chromium():
        sys.exit("Install Chromium, or name it in the variable CHROMIUM.")
    missed = []
    for train_dir in args.runs:
        run, file = load_run(train_dir), args.out / f"{train_dir.name}.html"
        export(run, html=file, overwrite=True)
        camera = run.rig.cameras.take(args.camera)
        rendered = run.render(camera).color.clip(0, 1)
        with browser.chromium() as chromium:
            drawn = browser.draw_camera(chromium, file, args.camera, camera.size[0])
            for device in args.screenshots:
                with browser.visit(chromium, file, **DEVICES[device]) as page:
                    page.screenshot(path=file.with_suffix(f".{device}.png"))
        pair = np.rint(255 * np.hstack([rendered, drawn])).astype(np.uint8)
        Image.fromarray(pair).save(file.with_suffix(".png"))
        match, megabytes = psnr(drawn, rendered), file.stat().st_size / 1e6
        width, height = camera.size[0]
        print(f"{train_dir}: {megabytes:.1f} MB, {match:.1f} dB at {width}x{height}", flush=True)
        if match < LEAST_PSNR or megabytes >= MOST_MEGABYTES:
            missed.append(str(train_dir))
    if missed:
        sys.exit(f"Under {LEAST_PSNR} dB, or over {MOST_MEGABYTES} MB: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
