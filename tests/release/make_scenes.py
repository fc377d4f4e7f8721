"""The pinned runs' scenes: three striped balls, traced here so that no change can reach them."""

import json

import numpy as np
from PIL import Image

_FOCAL = 1.3  # In image widths.
_BALLS = [  # Centre, radius, colour.
    ((0.0, 0.0, -0.2), 0.75, (0.9, 0.15, 0.1)),
    ((0.6, -0.7, 0.3), 0.45, (0.1, 0.7, 0.2)),
    ((-0.3, 0.5, 0.7), 0.5, (0.1, 0.2, 0.9)),
]


def _pose(position, target):
    back = np.subtract(position, target) / np.linalg.norm(np.subtract(position, target))
    right = np.cross([0, 0, 1], back)
    right /= np.linalg.norm(right)
    return np.column_stack([right, np.cross(back, right), back, position])


def _image(pose, width, height, time=None, sky=False):
    x, y = np.meshgrid(np.arange(width) + 0.5 - width / 2, np.arange(height) + 0.5 - height / 2)
    rays = np.stack([x, -y, np.full_like(x, -_FOCAL * width)], -1) @ pose[:, :3].T
    rays /= np.linalg.norm(rays, axis=-1, keepdims=True)
    rgba = np.concatenate([0.5 + 0.4 * np.sin(5 * rays), np.ones_like(x)[..., None]], -1) * sky
    nearest = np.full(x.shape, np.inf)
    for index, (centre, radius, color) in enumerate(_BALLS):
        if time is not None and index == 2:
            centre = (0.9 * time - 0.3, 0.8, 0.9 - 1.4 * time)
        offset = pose[:, 3] - centre
        along = -rays @ offset
        gap = along**2 - offset @ offset + radius**2
        t = np.where(gap > 0, along - np.sqrt(np.abs(gap)), np.inf)
        hit, nearest = t < nearest, np.minimum(t, nearest)
        stripes = 0.75 + 0.25 * np.sin(6 * (pose[2, 3] + t[hit] * rays[hit, 2]))
        rgba[hit] = np.column_stack([stripes[:, None] * color, np.ones(len(stripes))])
    return Image.fromarray(np.uint8(255 * rgba[..., : 3 if sky else 4] + 0.5))


def _circle(count, start):
    angles = start + 2.4 * np.arange(count)
    heights = 1.2 + 0.8 * np.sin(3 * angles)
    places = np.column_stack([3.8 * np.cos(angles), 3.8 * np.sin(angles), heights])
    return [_pose(place, (0, 0, 0)) for place in places]


def _transforms(folder, name, poses, moving=False, sky=False):
    (folder / name).mkdir(parents=True)
    frames = []
    for index, pose in enumerate(poses):
        time = index / (len(poses) - 1) if moving else None
        path = f"{name}/{index:02}.png"
        _image(pose, 16, 16, time, sky).save(folder / path)
        frames.append({"file_path": path, "transform_matrix": [*pose.tolist(), [0, 0, 0, 1]]})
        frames[-1] |= {"time": time} if moving else {}
    return json.dumps({"camera_angle_x": 2 * np.arctan(0.5 / _FOCAL), "frames": frames})


def write_scenes(root):
    """Writes bounded/, moving/, unbounded/ and forward_facing/."""
    for scene, count in [("bounded", 10), ("moving", 20)]:
        for split, poses in [("train", _circle(count, 0)), ("test", _circle(2, 0.7))]:
            text = _transforms(root / scene, split, poses, moving=scene == "moving")
            (root / scene / f"transforms_{split}.json").write_text(text)

    text = _transforms(root / "unbounded", "images", _circle(14, 0.7), sky=True)
    (root / "unbounded/transforms.json").write_text(text)

    (root / "forward_facing/images").mkdir(parents=True)
    rows = []
    for index in range(8):
        y, z = 0.1 * index * np.cos(2.4 * index), 0.08 * index * np.sin(2.4 * index)
        pose = _pose((4, y, z), (-4, 0, 0))
        _image(pose, 64, 48, sky=True).save(root / f"forward_facing/images/{index:02}.png")
        right, up, back, position = pose.T
        matrix = np.column_stack([-up, right, back, position, (48, 64, _FOCAL * 64)])
        rows.append([*matrix.ravel(), 2.8, 12.0])
    np.save(root / "forward_facing/poses_bounds.npy", rows)
