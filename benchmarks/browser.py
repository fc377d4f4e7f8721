"""Opening an exported page in headless Chromium, with no network and no GPU."""

import contextlib
import io
import os
import shutil
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from playwright.sync_api import Browser, Page, sync_playwright

_FLAGS = ["--disable-quic", "--disable-sync", "--enable-unsafe-swiftshader"]
_FLAGS += ["--disable-background-networking", "--disable-component-update"]
_PATIENCE_MS = 600_000
_DRAW_FRAME = """async ([turn, size]) => {
  const { painter, view } = await window.player;
  view.follow(turn * view.scene.path.length);
  painter.begin(view.camera(size));
  while (!painter.sharp) await painter.sharpen();
}"""


def find_chromium() -> str | None:
    """The program that the variable CHROMIUM names, or else one on the PATH."""
    names = [os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"]
    return next(filter(None, map(shutil.which, names)), None)


@contextlib.contextmanager
def chromium() -> Iterator[Browser]:
    """A browser with a new, empty profile."""
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=find_chromium(), args=_FLAGS)


@contextlib.contextmanager
def visit(
    browser: Browser, file: Path, fragment: str = "", script: str = "", **device: Any
) -> Iterator[Page]:
    """The page, once it has drawn or failed. `script` runs first. Any request is an error."""
    requests: list[str] = []
    with browser.new_context(offline=True, **device) as context:
        context.set_default_timeout(_PATIENCE_MS)
        context.add_init_script(script)
        context.on("request", lambda request: requests.append(request.url))
        page = context.new_page()
        page.goto(f"{file.resolve().as_uri()}#{fragment}")
        settle(page)
        yield page
    if asked := [url for url in requests[1:] if not url.startswith("blob:")]:  # Its own worker.
        raise RuntimeError(f"{file} asked for {asked}.")


def settle(page: Page) -> None:
    """Waits until the page has nothing more to draw."""
    page.wait_for_selector("[data-state=sharp], [data-state=failed]", state="attached")


def screenshot(page: Page) -> np.ndarray:
    """The window, as `[height, width, 3]` from 0 to 1."""
    if message := page.text_content("#message"):
        raise RuntimeError(f"The page says: {message}")
    return np.asarray(Image.open(io.BytesIO(page.screenshot())).convert("RGB")) / 255


def draw_camera(browser: Browser, file: Path, index: int, size: np.ndarray) -> np.ndarray:
    """The top left corner of the window, where the page draws a training camera of `size`."""
    width, height = size.tolist()
    window = {"width": width + 40, "height": height + 40}
    with visit(browser, file, f"camera={index}&bare", viewport=window) as page:
        return screenshot(page)[:height, :width]


def time_frames(browser: Browser, file: Path, size: list[int], frames: int) -> np.ndarray:
    """The seconds, and the browser's CPU seconds, of a sharp frame along the page's path."""
    session = browser.new_browser_cdp_session()

    def clocks() -> np.ndarray:
        processes = session.send("SystemInfo.getProcessInfo")["processInfo"]
        return np.array([time.perf_counter(), sum(each["cpuTime"] for each in processes)])

    # The opening view, which compiles the shaders, is kept small.
    with visit(browser, file, viewport={"width": 32, "height": 32}) as page:
        start = clocks()
        for frame in range(frames):
            page.evaluate(_DRAW_FRAME, [frame / frames, size])
        return (clocks() - start) / frames
