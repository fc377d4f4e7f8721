"""Drives the viewer in headless Chromium, takes screenshots, and times its answer to a move.

    pip install playwright
    python -m benchmarks.viewer --train_dir RUN --out runs/viewer

The delay runs from a mouse event that moves the resting camera until the page holds a new, decoded
picture. It fails if the median is over 200 ms. The run is copied, so nothing is written into it.
"""

import argparse
import re
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import Locator, Page, expect, sync_playwright

LIMIT_MS = 200
WIDTH, HEIGHT = 960, 640
BROWSER_FLAGS = [
    *("--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--enable-unsafe-swiftshader"),
]
# viser gives tests its state. Each picture becomes the texture of its background.
WATCH = """() => {
  const uniform = window.__viserMutable.backgroundMaterial.uniforms.colorMap;
  let texture = uniform.value, moved = null;
  window.delays = [];
  addEventListener("pointermove", e => { if (e.buttons) moved ??= e.timeStamp; }, true);
  Object.defineProperty(uniform, "value", {get: () => texture, set: value => {
    texture = value;
    if (moved !== null) window.delays.push(performance.now() - moved);
    moved = null;
  }});
}"""


def control(page: Page, label: str) -> Locator:
    """viser does not tie every label to its input."""
    return page.get_by_text(label, exact=True).locator("xpath=following::input[1]")


def wait_until_sharp(page: Page) -> None:
    expect(control(page, "Showing")).to_have_value(re.compile(f"×{HEIGHT}$"), timeout=90_000)
    page.wait_for_timeout(1000)


def measure(page: Page, moves: int) -> list[float]:
    """Each move starts from a sharp picture, so that the next one can only be its answer."""
    page.evaluate(WATCH)
    for i in range(moves):
        page.mouse.move(250, 400)
        page.mouse.down()
        page.mouse.move(275, 400)
        page.wait_for_function(f"window.delays.length > {i}", polling=250)
        page.mouse.up()
        page.wait_for_timeout(1000)
        wait_until_sharp(page)
        if i in (0, moves - 1):
            page.get_by_role("button", name="Add keyframe").click()
    return page.evaluate("window.delays")


def try_controls(page: Page, out: Path) -> None:
    page.get_by_role("button", name="Save path").click()
    expect(page.get_by_text("how to render it")).to_be_visible(timeout=60_000)
    page.reload()
    expect(control(page, "Keyframes")).to_have_value("2", timeout=60_000)
    expect(page).to_have_title("run - ddnerf")
    page.get_by_text("Camera path", exact=True).click()
    control(page, "Training cameras").check()
    page.mouse.click(WIDTH / 2, HEIGHT / 2)
    expect(control(page, "Pixel")).to_have_value(re.compile(r"\d"), timeout=120_000)
    for layer in ("Depth", "Normals", "Colour"):
        control(page, "Layer").click()
        page.get_by_role("option", name=layer).click()
        page.wait_for_timeout(1500)
        page.screenshot(path=out / f"{layer.lower()}.png")
    if page.get_by_text("Time", exact=True).is_visible():
        page.get_by_role("slider").first.press("End")
        page.wait_for_timeout(1500)
        wait_until_sharp(page)
        page.screenshot(path=out / "last_moment.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--train_dir", type=Path, required=True)
    parser.add_argument("--out", type=Path, default=Path("runs/viewer"))
    parser.add_argument("--moves", type=int, default=9)
    parser.add_argument("--browser", default=shutil.which("chromium"))
    args = parser.parse_args()
    args.out.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, sync_playwright() as playwright:
        run = shutil.copytree(args.train_dir, Path(scratch, "run"))
        command = [sys.executable, "-m", "ddnerf_jax", "view", f"--train_dir={run}", "--port=0"]
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as server:
            try:
                urls = (url for line in server.stdout or () for url in re.findall(r"http\S+", line))
                url = next(urls, None) or sys.exit("The viewer did not start.")
                browser = playwright.chromium.launch(
                    executable_path=args.browser, args=BROWSER_FLAGS
                )
                page = browser.new_page(viewport={"width": WIDTH, "height": HEIGHT})
                page.goto(f"{url}/?fixedDpr=1")  # Or viser shrinks its canvas when drawing is slow.
                wait_until_sharp(page)
                page.screenshot(path=args.out / "start.png")
                delays = measure(page, args.moves)
                print("Delays in ms:", *(f"{delay:.0f}" for delay in delays), flush=True)
                try_controls(page, args.out)
            finally:
                server.terminate()
    median = statistics.median(delays)
    print(f"Median {median:.0f} ms, worst {max(delays):.0f} ms. Screenshots are in {args.out}")
    if median > LIMIT_MS:
        sys.exit(f"The median is over {LIMIT_MS} ms.")


if __name__ == "__main__":
    main()
