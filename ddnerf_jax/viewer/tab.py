"""One browser tab: its controls, and the rendering of its view."""

import collections
import shlex
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ddnerf_jax import console
from ddnerf_jax.cameras.camera import Cameras, join_cameras
from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs.probe import probe_ray
from ddnerf_jax.jobs.run import Run
from ddnerf_jax.outputs import pictures
from ddnerf_jax.outputs.metrics import to_8bit
from ddnerf_jax.outputs.ray_plot import ray_picture
from ddnerf_jax.training.renderer import Rendering
from ddnerf_jax.viewer import geometry, keyframes
from ddnerf_jax.viewer.pacing import Pacer

REST_SECONDS = 0.1
"""How long the camera must stay put before sharpening starts."""

_LAYERS: dict[str, Callable[[Rendering], np.ndarray]] = {
    "Colour": lambda seen: seen.color,
    "Depth": lambda seen: pictures.depth_picture(seen.distance, seen.acc),
    "Normals": lambda seen: pictures.normals_picture(seen.distance, seen.acc),
}


class Tab:
    """viser's threads only queue requests. `work` carries them out, on the rendering thread."""

    def __init__(self, client: Any, run: Run, pacer: Pacer, wake: threading.Event) -> None:
        self._client, self._run, self._pacer, self._wake = client, run, pacer, wake
        self._requests: collections.deque[Callable[[], None]] = collections.deque()
        self._shown: tuple[Any, ...] = ()  # What the image depends on.
        self._rendering: Rendering | None = None
        self._sharper: Iterator[Rendering | None] = iter(())
        self._moved = 0.0
        self._keyframes: list[Cameras] = []
        self._add_view_controls()
        self._add_path_controls()
        with client.gui.add_folder("Ray"):
            self._pixel = client.gui.add_text("Pixel", "click the image", disabled=True)
            self._plot = client.gui.add_image(np.zeros((1, 1, 3), np.uint8), visible=False)
        client.scene.on_click()(self._later(lambda click: self._probe(*click.screen_pos)))
        client.camera.on_update(lambda _: wake.set())

    def work(self) -> bool:
        """Does the one most urgent thing, and says whether there was any."""
        camera = self._camera()
        state = camera.to_json(), self._run.step
        if self._requests:
            try:
                self._requests.popleft()()
            except UserError as error:
                self._client.add_notification("Not done", str(error), color="red")
        elif state != self._shown:
            preview = self._pacer.preview(camera)
            self._show(preview)
            self._shown, self._moved = state, time.monotonic()
            self._sharper = self._pacer.sharpen(camera, preview)
        elif time.monotonic() - self._moved < REST_SECONDS:
            return False
        else:
            try:
                self._show(next(self._sharper))
            except StopIteration:
                return False
        return True

    def _later(self, action: Callable[[Any], None]) -> Callable[[Any], None]:
        def request(event: Any) -> None:
            self._requests.append(lambda: action(event))
            self._wake.set()

        return request

    def _add_view_controls(self) -> None:
        gui, run = self._client.gui, self._run
        self._status = gui.add_text("Showing", "", disabled=True)
        self._layer = gui.add_dropdown("Layer", tuple(_LAYERS))
        self._layer.on_update(self._later(lambda _: self._show(self._rendering)))
        self._time = gui.add_slider("Time", 0.0, 1.0, 0.005, 0.0, visible=run.settings.method.timed)
        self._time.on_update(lambda _: self._wake.set())
        lines = self._draw("/training", run.rig.cameras, (40, 110, 220), visible=False)
        wanted = gui.add_checkbox("Training cameras", False)
        wanted.on_update(lambda _: setattr(lines, "visible", wanted.value))
        last = run.rig.cameras.count - 1
        index = gui.add_slider("Go to camera", 0, max(last, 1), 1, 0, visible=last > 0)
        index.on_update(self._later(lambda _: self._go_to(index.value)))

    def _add_path_controls(self) -> None:
        gui = self._client.gui
        with gui.add_folder("Camera path"):
            self._count = gui.add_number("Keyframes", 0, disabled=True)
            gui.add_button("Add keyframe").on_click(self._later(self._add_keyframe))
            remove = self._later(lambda _: self._set_keyframes(self._keyframes[:-1]))
            gui.add_button("Remove last").on_click(remove)
            self._seconds = gui.add_slider("Seconds apart", 0.5, 10.0, 0.5, 2.0)
            self._name = gui.add_text("Name", "path")
            self._replace = gui.add_checkbox("Replace", False)
            gui.add_button("Save path").on_click(self._later(self._save))

    def _camera(self) -> Cameras:
        moment = self._time.value if self._run.settings.method.timed else None
        return geometry.from_browser(self._client.camera).at_time(moment)

    def _go_to(self, index: int) -> None:
        with self._client.atomic():
            geometry.place(self._client.camera, self._run.rig, self._run.space, index)

    def _show(self, rendering: Rendering | None) -> None:
        if rendering is not None:
            self._rendering = rendering
            image = to_8bit(_LAYERS[self._layer.value](rendering))
            self._client.scene.set_background_image(image, "jpeg", jpeg_quality=90)
            self._status.value = f"step {self._run.step}, {image.shape[1]}×{image.shape[0]}"
            self._client.flush()

    def _draw(self, name: str, cameras: Cameras, color: tuple[int, ...], visible: bool) -> Any:
        length = 0.06 * np.linalg.norm(self._run.rig.poses[..., 3].std(0)) or 0.05
        lines = geometry.outlines(cameras, float(length))
        return self._client.scene.add_line_segments(
            name, lines, color, thickness=1.5, thickness_units="screen", visible=visible
        )

    def _probe(self, across: float, down: float) -> None:
        camera = self._camera()
        size = camera.size[0]
        x, y = np.clip(size * (across, down), 0, size - 1).astype(int).tolist()
        self._plot.image = ray_picture(probe_ray(self._run, camera, x, y))
        self._pixel.value, self._plot.visible = f"{x}, {y}", True

    def _add_keyframe(self, _: Any) -> None:
        """With the window's shape, and as many pixels as the model was trained on."""
        camera = self._camera()
        scale = np.sqrt(self._run.rig.cameras.size[0].prod() / camera.size.prod())
        size = np.maximum(np.rint(scale * camera.size[0]), 1)
        self._set_keyframes([*self._keyframes, camera.resized(*size)])

    def _set_keyframes(self, cameras: list[Cameras]) -> None:
        self._keyframes, self._count.value = cameras, len(cameras)
        drawn = join_cameras(cameras or [self._camera()])
        self._draw("/keyframes", drawn, (240, 130, 20), visible=bool(cameras))

    def _save(self, _: Any) -> None:
        run, name, replace = self._run, self._name.value, self._replace.value
        seconds = float(np.clip(self._seconds.value, self._seconds.min, self._seconds.max))
        folder = run.train_dir / "camera_paths"
        file = keyframes.save_path(folder, name, self._keyframes, seconds, run.space, replace)
        self._replace.value = False
        command = shlex.join(["ddnerf", "render", f"--train_dir={run.train_dir}", f"--path={file}"])
        console.say(f"Saved a path. To render it: {command}")
        self._client.add_notification(f"Saved {file.name}", "The terminal shows how to render it.")
