"""Writes the same tiny scene in each layout, following each format's own conventions."""

import json
import struct

import numpy as np
from PIL import Image
from scipy.spatial.transform import Rotation

from ddnerf_jax.config import Config
from ddnerf_jax.data.scene import load_scene
from tests.cameras.rigs import ring

POSES = ring()
PHOTOS = np.random.default_rng(0).integers(0, 256, (9, 12, 16, 3), np.uint8)
POINTS = np.random.default_rng(1).uniform(-0.7, 0.7, (30, 3))
TEST, TRAIN = [0, 8], [1, 2, 3, 4, 5, 6, 7]
SPLITS = {"train": TRAIN, "test": TEST}


def load(folder, **bindings):
    return load_scene(folder, Config(**bindings))


def assert_same(scene, other):
    """The same cameras and pixels, and so the same rays."""
    for split in SPLITS:
        views, expected = scene.views(split), other.views(split)
        np.testing.assert_array_equal(views.pixels, expected.pixels)
        for field, wanted in zip(views.cameras, expected.cameras, strict=True):
            np.testing.assert_allclose(field, wanted, atol=1e-4)


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, **options)


def save_numbers(path, numbers):
    path.parent.mkdir(parents=True, exist_ok=True)
    np.savetxt(path, numbers)


def edit(file, change):
    document = json.loads(file.read_text())
    change(document)
    file.write_text(json.dumps(document))


def square(pose):
    return np.vstack([pose, [0, 0, 0, 1]])


def opencv(pose):
    return square(pose) @ np.diag([1, -1, -1, 1])


def blender(folder, poses=POSES, photos=PHOTOS):
    for split, members in SPLITS.items():
        frames = []
        for i in members:
            save(folder / split / f"r_{i}.png", photos[i])
            matrix = square(poses[i]).tolist()
            frames.append({"file_path": f"./{split}/r_{i}", "transform_matrix": matrix})
        document = {"camera_angle_x": 2 * np.arctan(8 / 20), "frames": frames}
        (folder / f"transforms_{split}.json").write_text(json.dumps(document))
    return folder


def save_photos(folder, photos=PHOTOS, name="{}.png"):
    for i, photo in enumerate(photos):
        save(folder / name.format(i), photo)


def nerfstudio(folder, poses=POSES, photos=PHOTOS, **shared):
    save_photos(folder / "images", photos)
    frames = [
        {"file_path": f"images/{i}.png", "transform_matrix": square(pose).tolist()}
        for i, pose in enumerate(poses)
    ]
    document = {"fl_x": 20, "fl_y": 20, "cx": 8, "cy": 6, "w": 16, "h": 12, "frames": frames}
    (folder / "transforms.json").write_text(json.dumps(document | shared))
    return folder


def llff(folder, poses=POSES, bounds=(2, 6)):
    save_photos(folder / "images")
    rows = [
        [*np.column_stack([-up, right, back, position, (12, 16, 20)]).ravel(), *bounds]
        for right, up, back, position in poses.transpose(0, 2, 1)
    ]
    np.save(folder / "poses_bounds.npy", rows)
    return folder


def _colmap_shots(count):
    """With ids that have gaps and run against the names."""
    for i in reversed(range(count)):
        extrinsics = np.linalg.inv(opencv(POSES[i]))
        quaternion = np.roll(Rotation.from_matrix(extrinsics[:3, :3]).as_quat(), 1)
        local = POINTS @ extrinsics[:3, :3].T + extrinsics[:3, 3]
        pixels = 20 * local[:, :2] / local[:, 2:] + [8, 6]
        features = [(1.0, 1.0, -1), *((x, y, 7 * j + 3) for j, (x, y) in enumerate(pixels))]
        yield 100 - 3 * i, [*quaternion, *extrinsics[:3, 3]], f"{i}.png", features


def colmap(folder, model="sparse/0", count=9):
    save_photos(folder / "images")
    (at := folder / model).mkdir(parents=True)
    (at / "cameras.bin").write_bytes(struct.pack("<QIiQQ4d", 1, 5, 1, 16, 12, 20, 20, 8, 6))
    shots = struct.pack("<Q", count)
    for key, pose, name, features in _colmap_shots(count):
        shots += struct.pack("<I7dI", key, *pose, 5) + name.encode() + b"\0"
        shots += struct.pack("<Q", len(features))
        shots += b"".join(struct.pack("<ddq", *feature) for feature in features)
    (at / "images.bin").write_bytes(shots)
    points = [
        struct.pack("<Q3d3BdQII", 7 * j + 3, *point, 9, 9, 9, 0.5, 1, 100, j)
        for j, point in enumerate(POINTS)
    ]
    (at / "points3D.bin").write_bytes(struct.pack("<Q", len(points)) + b"".join(points[::-1]))
    return folder


def colmap_text(folder, camera="PINHOLE 16 12 20 20 8 6", features=True):
    save_photos(folder / "images")
    (at := folder / "sparse").mkdir()
    (at / "cameras.txt").write_text(f"# Camera list\n5 {camera}\n")
    lines = ["# Image list"]
    for key, pose, name, seen in _colmap_shots(9):
        lines.append(" ".join(map(str, [key, *pose, 5, name])))
        lines.append(" ".join(str(value) for row in seen for value in row) if features else "")
    (at / "images.txt").write_text("\n".join(lines))
    points = [f"{7 * j + 3} {x} {y} {z} 9 9 9 0.5 100 {j}" for j, (x, y, z) in enumerate(POINTS)]
    (at / "points3D.txt").write_text("\n".join(points))
    return folder


CALIBRATION = np.array([[20, 0, 8, 0], [0, 20, 6, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


def nerfpp(folder):
    for split, members in (SPLITS | {"camera_path": [3, 4, 5]}).items():
        for i in members:
            save_numbers(folder / split / "pose" / f"{i}.txt", opencv(POSES[i]).reshape(1, 16))
            save_numbers(folder / split / "intrinsics" / f"{i}.txt", CALIBRATION.reshape(1, 16))
            if split in SPLITS:
                save(folder / split / "rgb" / f"{i}.png", PHOTOS[i])
    return folder


def nsvf(folder):
    for i, pose in enumerate(POSES):
        save_numbers(folder / "pose" / f"{int(i in TEST)}_{i}.txt", opencv(pose))
        save(folder / "rgb" / f"{int(i in TEST)}_{i}.png", PHOTOS[i])
    save_numbers(folder / "intrinsics.txt", CALIBRATION)
    (folder / "bbox.txt").write_text("-1 -1 -1 1 1 1 0.4\n")
    return folder


def multicam(folder):
    save_photos(folder / "images")
    same = {"pix2cam": [[0.05, 0, -0.4], [0, -0.05, 0.3], [0, 0, -1]], "width": 16, "height": 12}
    same |= {"focal": 20, "label": 0, "near": 2, "far": 6, "lossmult": 1}
    document = {
        split: {key: [value] * len(members) for key, value in same.items()}
        | {"file_path": [f"images/{i}.png" for i in members]}
        | {"cam2world": [square(POSES[i]).tolist() for i in members]}
        for split, members in SPLITS.items()
    }
    (folder / "metadata.json").write_text(json.dumps(document))
    return folder


def tiny(folder):
    folder.mkdir(exist_ok=True)
    np.savez(folder / "scene.npz", images=PHOTOS / 255, poses=list(map(square, POSES)), focal=20.0)
    return folder
