"""Times loading a scene of many photos, and measures its memory: `python benchmarks/loading.py`."""

import argparse
import json
import resource
import sys
import tempfile
import time
import timeit
from pathlib import Path

import jax
import numpy as np
from PIL import Image

from ddnerf_jax.cameras.pixels import pixel_rays
from ddnerf_jax.cameras.poses import oriented
from ddnerf_jax.config import Config
from ddnerf_jax.data.drawing.batches import draw_batch
from ddnerf_jax.data.scene import load_scene


def write_scene(folder: Path, count: int, width: int, height: int) -> None:
    """A ring of cameras that all have the same JPEG, as separate files."""
    texture = np.random.default_rng(0).integers(0, 256, (height // 8, width // 8, 3), np.uint8)
    Image.fromarray(texture).resize((width, height)).save(folder / "0.jpg", quality=90)
    photo = (folder / "0.jpg").read_bytes()
    frames = []
    for i, angle in enumerate(np.linspace(0, 2 * np.pi, count, endpoint=False)):
        position = [np.cos(angle), np.sin(angle), 0.3]
        (folder / f"{i}.jpg").write_bytes(photo)
        pose = oriented(position, [0, 0, 1], position)
        frames.append({"file_path": f"{i}.jpg", "transform_matrix": pose.tolist()})
    (folder / "transforms.json").write_text(json.dumps({"camera_angle_x": 1, "frames": frames}))


def peak_megabytes() -> float:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--images", type=int, default=2000)
    parser.add_argument("--width", type=int, default=480)
    parser.add_argument("--height", type=int, default=360)
    args = parser.parse_args()
    config = Config(batch_size=1024)
    with tempfile.TemporaryDirectory() as folder:
        write_scene(Path(folder), args.images, args.width, args.height)
        before, start = peak_megabytes(), time.perf_counter()
        scene = load_scene(folder, config)
        scene.check_images()
        checked, processor = time.perf_counter(), time.process_time()
        splits = [scene.views(split) for split in scene.splits]
        seconds, processor = time.perf_counter() - checked, time.process_time() - processor
    pixels = sum(views.pixels.nbytes for views in splits) / 1e6
    print(f"Cameras, headers and checks: {checked - start:.1f} s")
    print(f"Decoding: {seconds:.1f} s, on {processor / seconds:.1f} cores")
    print(f"Memory: {peak_megabytes() - before:.0f} MB for {pixels:.0f} MB of 8-bit pixels")

    views = splits[0]
    fastest = min(timeit.repeat(lambda: draw_batch(views, config, 1), number=1, repeat=500))
    print(f"Drawing 1,024 pixels: {1e3 * fastest:.3f} ms")
    cast = jax.jit(lambda cameras, pixels: pixel_rays(cameras, scene.space, *pixels))
    where = jax.device_put(draw_batch(views, config, 1)[:3])
    for lens, amount in (("pinhole", 0), ("distorted", 0.01)):
        cameras = jax.device_put(
            views.cameras._replace(distortion=views.cameras.distortion + amount)
        )
        times = timeit.repeat(
            lambda c=cameras: jax.block_until_ready(cast(c, where)),  # type: ignore[misc]
            number=1,
            repeat=200,
        )
        print(f"Their rays, {lens}: {1e3 * min(times):.3f} ms")


if __name__ == "__main__":
    main()
