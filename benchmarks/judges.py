"""Other people's programs, from `package.json`, as judges of our splat files."""

import base64
import contextlib
import functools
import http.server
import json
import subprocess
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from playwright.sync_api import Browser

from ddnerf_jax.cameras.camera import Cameras

_HERE = Path(__file__).resolve().parent
_MODULES = _HERE.parent / "node_modules"
_IMPORTS = {
    "three": "/modules/three/build/three.module.js",
    "three/addons/": "/modules/three/examples/jsm/",
    "spark": "/modules/@sparkjsdev/spark/dist/spark.module.js",
}
_VALIDATE = """
require("gltf-validator").validateBytes(require("fs").readFileSync(process.argv[1]))
  .then((report) => console.log(JSON.stringify(report.issues.messages)));
"""


def installed() -> bool:
    """Whether `npm install` has been run, as `make test` does."""
    return (_MODULES / "gltf-validator").is_dir()


def validate(file: Path) -> list[dict[str, Any]]:
    """The errors and warnings of Khronos's glTF validator."""
    command = ["node", "-e", _VALIDATE, str(file.resolve())]
    report = subprocess.run(command, cwd=_MODULES.parent, capture_output=True, check=True).stdout
    return [message for message in json.loads(report) if message["severity"] < 2]


def draw(
    browser: Browser, viewer: str, files: list[Path], camera: Cameras, background: float
) -> list[np.ndarray]:
    """Each file in `viewer`, a function of `judges.mjs`, from a pinhole in the files' frame."""
    (width, height), pose = camera.size[0].tolist(), np.vstack([camera.camtoworld[0], np.eye(4)[3]])
    view = {"size": [width, height], "intrinsics": camera.intrinsics[0].tolist()}
    view |= {"pose": pose.T.ravel().tolist(), "background": float(background)}
    script = "async ([name, ...rest]) => (await import('/judges.mjs'))[name](...rest)"
    with _served(files) as address, browser.new_context() as context:
        context.route(lambda url: not url.startswith(address), lambda route: route.abort())
        page = context.new_page()
        page.goto(address)
        drawn = [page.evaluate(script, [viewer, f"/files/{file.name}", view]) for file in files]
    images = (np.frombuffer(base64.b64decode(each), np.uint8) for each in drawn)
    return [image.reshape(height, width, 4)[::-1, :, :3] / 255 for image in images]


class _Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, format: str, *args: Any) -> None:
        pass


@contextlib.contextmanager
def _served(files: list[Path]) -> Iterator[str]:
    """The address of a server on this machine alone. Modules cannot be loaded from a disk."""
    with tempfile.TemporaryDirectory() as name:
        root = Path(name)
        (root / "files").mkdir()
        links = {"modules": _MODULES, "judges.mjs": _HERE / "judges.mjs"}
        for link, target in (links | {f"files/{file.name}": file for file in files}).items():
            (root / link).symlink_to(target.resolve())
        imports = json.dumps({"imports": _IMPORTS})
        (root / "index.html").write_text(f'<script type="importmap">{imports}</script>', "utf-8")
        handler = functools.partial(_Quiet, directory=name)
        with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
            threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
            try:
                yield f"http://127.0.0.1:{server.server_port}/"
            finally:
                server.shutdown()
