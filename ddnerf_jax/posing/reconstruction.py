"""COLMAP's three stages, on the CPU. Each skips what its database holds already."""

import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from PIL import Image

from ddnerf_jax.data.pixels.parallel import cores
from ddnerf_jax.errors import needs_extra
from ddnerf_jax.posing import MIN_FRAMES, Report, parallax

# After Pillow: pycolmap exports a zlib of its own, and loaded first it makes writing a PNG crash.
with needs_extra("prepare"):
    import pycolmap

_FEATURE_SIDE = 960
# Video is softer than the photos that COLMAP's threshold is meant for, so fainter features count.
_SIFT = {"max_num_features": 2048, "peak_threshold": 0.003}
_FRAMES_AT_ONCE, _PAIRS_AT_ONCE = 4, 50  # For each core, between two reports.
_SAMPLED_PAIRS, _SAMPLED_MATCHES = 200, 200
_EPIPOLAR_RADIANS, _LEAST_AGREEMENT = 0.005, 0.5
# COLMAP's defaults adjust the whole model far more often, and for longer, than poses need.
_MAPPING = {
    "min_model_size": MIN_FRAMES,
    "random_seed": 0,
    "ba_global_frames_ratio": 1.4,
    "ba_global_points_ratio": 1.4,
    "ba_global_max_refinements": 2,
    "ba_global_function_tolerance": 1e-5,
    "ba_local_max_refinements": 1,
    "ba_local_function_tolerance": 1e-4,
}


def silence() -> None:
    """Stops COLMAP's log, which has several lines for each image."""
    pycolmap.logging.logtostderr = True  # And so not to files.
    pycolmap.logging.minloglevel = int(pycolmap.logging.FATAL)


def find_features(database: Path, images: Path, names: list[str], report: Report) -> None:
    """Finds SIFT features. Images of one size and lens share a camera."""
    groups = defaultdict(list)
    for name in names:
        with Image.open(images / name) as image:
            groups[image.size, image.info.get("exif")].append(name)
    options = pycolmap.FeatureExtractionOptions(
        max_image_size=_FEATURE_SIDE, num_threads=cores(), sift=_SIFT
    )
    done, stride = 0, _FRAMES_AT_ONCE * cores()
    for group in groups.values():
        reader = pycolmap.ImageReaderOptions()
        for start in range(0, len(group), stride):
            part = group[start : start + stride]
            single, cpu = pycolmap.CameraMode.SINGLE, pycolmap.Device.cpu
            pycolmap.extract_features(database, images, part, single, reader, options, cpu)
            with pycolmap.Database.open(database) as stored:
                if first := stored.read_image_with_name(group[0]):
                    reader.existing_camera_id = first.camera_id
            report(done := done + len(part), len(names))


def match_features(database: Path, pairs: list[tuple[str, str]], report: Report) -> None:
    """Matches the features of each pair of images."""
    options = pycolmap.FeatureMatchingOptions(num_threads=cores())
    checks = pycolmap.TwoViewGeometryOptions(ransac={"random_seed": 0})
    stride = _PAIRS_AT_ONCE * cores()
    with tempfile.TemporaryDirectory() as scratch:
        listing = Path(scratch, "pairs.txt")
        pairing = pycolmap.ImportedPairingOptions(match_list_path=listing)
        for start in range(0, len(pairs), stride):
            listing.write_text("".join(f"{a} {b}\n" for a, b in pairs[start : start + stride]))
            pycolmap.match_image_pairs(database, options, pairing, checks, pycolmap.Device.cpu)
            report(min(start + stride, len(pairs)), len(pairs))


def camera_movement(database: Path) -> str | None:
    """`parallax.movement` of a sample of the matches, or None if no two images match."""
    pairs, pixel = [], 0.0
    with pycolmap.Database.open(database) as stored:
        found = zip(*stored.read_two_view_geometries(), strict=True)
        matched = [(pair, g.inlier_matches) for pair, g in found if len(g.inlier_matches)]
        for pair, matches in matched[:: 1 + len(matched) // _SAMPLED_PAIRS]:
            rows, points = matches[:: 1 + len(matches) // _SAMPLED_MATCHES].T, []
            for image, row in zip(pycolmap.pair_id_to_image_pair(pair), rows, strict=True):
                camera = stored.read_camera(stored.read_image(image).camera_id)
                size = np.array([camera.width, camera.height])
                points.append((stored.read_keypoints(image)[row, :2] - size / 2) / size.max())
                pixel = max(pixel, 1 / size.max())
            pairs.append((points[0], points[1]))
    return parallax.movement(pairs, pixel) if pairs else None


def find_poses(
    database: Path, images: Path, count: int, report: Report
) -> list["pycolmap.Reconstruction"]:
    """A model for each group of images that could be joined, largest first."""
    posed = 0

    def advance(by: int) -> None:
        nonlocal posed
        posed += by
        report(min(posed, count), count)

    options = pycolmap.IncrementalPipelineOptions(num_threads=cores(), **_MAPPING)
    with tempfile.TemporaryDirectory() as scratch:
        models = pycolmap.incremental_mapping(
            database,
            images,
            scratch,
            options,
            initial_image_pair_callback=lambda: advance(2 - posed),
            next_image_callback=lambda: advance(1),
        )
    for model in models.values():
        drop_misplaced(model, database)
    return sorted(models.values(), key=lambda model: -model.num_reg_images())


def drop_misplaced(model: "pycolmap.Reconstruction", database: Path) -> None:
    """Unposes, worst first, each image whose pose contradicts most of its own matches.

    An image of something nearly flat can fit its few points from the wrong side.
    """
    posed, counts = set(model.reg_image_ids()), {}
    with pycolmap.Database.open(database) as stored:
        rays = {}
        for i in posed:
            camera = model.cameras[model.images[i].camera_id]
            flat = camera.cam_from_img(stored.read_keypoints(i)[:, :2].astype(float))
            rays[i] = np.column_stack([flat, np.ones(len(flat))])
        for pair, found in zip(*stored.read_two_view_geometries(), strict=True):
            (a, b), matches = pycolmap.pair_id_to_image_pair(pair), found.inlier_matches
            if {a, b} <= posed and len(matches):
                b_from_a = (
                    model.images[b].cam_from_world() * model.images[a].cam_from_world().inverse()
                )
                lines = rays[a][matches[:, 0]] @ pycolmap.essential_matrix_from_pose(b_from_a).T
                misses = np.abs((lines * rays[b][matches[:, 1]]).sum(-1))
                agreed = misses <= _EPIPOLAR_RADIANS * np.linalg.norm(lines[:, :2], axis=-1)
                counts[a, b] = np.array([agreed.sum(), len(agreed)])
    while counts:
        totals: dict[int, np.ndarray] = {}
        for ends, count in counts.items():
            totals |= {i: totals.get(i, 0) + count for i in ends}
        agreement, worst = min((agreeing / total, i) for i, (agreeing, total) in totals.items())
        if agreement >= _LEAST_AGREEMENT:
            break
        model.deregister_frame(model.images[worst].frame_id)
        counts = {ends: count for ends, count in counts.items() if worst not in ends}
