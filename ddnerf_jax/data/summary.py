"""A scene in a few lines of text."""

from collections import Counter

import numpy as np

from ddnerf_jax.cameras.camera import Lens, join_cameras
from ddnerf_jax.data.capture import some
from ddnerf_jax.data.scene import Scene


def describe(scene: Scene) -> str:
    """The layout, counts, sizes, lenses, kind, bounds and warnings, one to a line."""
    space = scene.space
    cameras = join_cameras([scene.cameras(split) for split in scene.splits])
    photos = [photo for split in scene.photos.values() for photo in split]
    sizes = Counter(photo.size for photo in photos)
    alpha = any(photo.header.alpha for photo in photos)
    masks = sum(photo.frame.mask is not None for photo in photos)
    memory = cameras.size[: scene.count("train")].prod(1, np.int64).sum() * (
        3 + alpha + (masks > 0)
    )
    lenses = " and ".join(Lens(lens).name.lower() for lens in np.unique(cameras.lens))
    focals = dict.fromkeys(f"{pick(cameras.intrinsics[:, 0]):.1f}" for pick in (np.min, np.max))
    near, far = scene.rig.depths
    rows = [
        ("Layout", scene.layout),
        ("Images", ", ".join(f"{scene.count(split)} {split}" for split in scene.splits)),
        ("Sizes", some([f"{w}×{h} ({n} images)" for (w, h), n in sizes.most_common()])),
        (
            "Pixels",
            ("RGBA" if alpha else "RGB")
            + (f", {masks} masked" if masks else "")
            + f"; the training images take {memory / 1e6:,.1f} MB",
        ),
        (
            "Cameras",
            lenses
            + (" with distortion" if cameras.distortion.any() else "")
            + f", focal length {' to '.join(focals)} pixels",
        ),
        ("Kind", space.kind + (", with NDC" if space.ndc else "")),
        (
            "Bounds",
            f"{near / space.scale:.4g} to {far / space.scale:.4g} in the scene's units; "
            f"rays run from {space.near:.4g} to {space.far:.4g}",
        ),
        (
            "Frame",
            f"centred on ({', '.join(f'{x:.6g}' for x in space.centre)}), "
            f"scaled by {space.scale:.4g}",
        ),
    ]
    if scene.moving:
        rows += _motion(scene)
    if scene.points is not None:
        rows.append(("Points", f"{len(scene.points):,}"))
    if scene.rig.path is not None:
        rows.append(("Path", f"{scene.rig.path.count} cameras"))
    rows += [("Warning", warning) for warning in scene.warnings]
    return "\n".join(f"{label:<10}{text}" for label, text in rows)


def _motion(scene: Scene) -> list[tuple[str, str]]:
    first, last = scene.space.times or (0, 1)
    moments = len(np.unique(np.asarray(scene.rig.cameras.time)))
    seen = ", ".join(
        f"{scene.at_seen_time(split).sum()} of {scene.count(split)} {split}"
        for split in scene.splits[1:]
    )
    rows = [
        ("Times", f"{moments} in training, from {first:.15g} to {last:.15g}"),
        ("", f"views at one of those times: {seen}"),
    ]
    frames = [photo.frame for split in scene.photos.values() for photo in split]
    masks = sum(frame.objects is not None for frame in frames)
    backgrounds = sum(frame.background is not None for frame in frames)
    if masks or backgrounds:
        rows.append(("Motion", f"{masks} masks and {backgrounds} backgrounds, for scores only"))
    if still := ", ".join(map(str, scene.still_labels)):
        rows.append(("", f"labels that stand still, and are not in the moving region: {still}"))
    return rows
