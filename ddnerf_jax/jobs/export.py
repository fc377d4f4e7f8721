"""A run's surfaces as a mesh and a point cloud, in the user's frame and units."""

import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ddnerf_jax import console
from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.cameras.timeline import schedule
from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs.progress import progress
from ddnerf_jax.jobs.run import PathLike, Run
from ddnerf_jax.outputs.surfaces import files
from ddnerf_jax.outputs.surfaces.depth_views import DepthView
from ddnerf_jax.outputs.surfaces.fusion import fuse
from ddnerf_jax.outputs.surfaces.mesh import Mesh
from ddnerf_jax.outputs.surfaces.viewpoints import choose_viewpoints
from ddnerf_jax.training import devices, folder, storage

_RESOLUTIONS = range(16, 1025)
_VIEWS = 40


def export(
    run: Run,
    mesh: PathLike | None = None,
    points: PathLike | None = None,
    resolution: int = 256,
    crop: Sequence[float] | None = None,
    time: float | None = None,
    overwrite: bool = False,
) -> None:
    """Writes the surface that `extract_mesh` finds to `mesh`, and its vertices to `points`."""
    with devices.together():
        mesh_file = _destination(run, "--mesh", mesh, files.MESH_SUFFIXES, overwrite)
        points_file = _destination(run, "--points", points, files.POINT_SUFFIXES, overwrite)
    if mesh_file == points_file:
        raise UserError("Give --mesh FILE, --points FILE, or both with different files.")
    surface = extract_mesh(run, resolution, crop, time)
    low, high = surface.vertices.min(0), surface.vertices.max(0)
    box = " ".join(f"{value:.6g}" for value in (*low, *high))
    console.say(f"{len(surface.vertices):,} vertices, {len(surface.faces):,} triangles, in {box}")
    if np.spacing(np.float32(np.abs([low, high]).max())) > 0.1 * (high - low).max() / resolution:
        console.warn(
            "The scene lies so far from its origin that the 32-bit numbers of PLY and GLB lose "
            "detail. OBJ keeps it."
        )
    if mesh_file and devices.is_main():
        _write(mesh_file, files.encode_mesh(surface, mesh_file.suffix.lower()))
    if points_file and devices.is_main():
        _write(points_file, files.encode_points(surface))


def extract_mesh(
    run: Run, resolution: int = 256, crop: Sequence[float] | None = None, time: float | None = None
) -> Mesh:
    """Fuses rendered depth. `crop` is the least x, y and z to keep, and then the greatest."""
    if resolution not in _RESOLUTIONS:
        raise UserError(
            f"--resolution is {resolution}. Set it from {_RESOLUTIONS[0]} to {_RESOLUTIONS[-1]}."
        )
    if time is not None and not run.settings.method.timed:
        raise UserError(f"The model in {run.train_dir} does not move. Leave out --time.")
    space, corners, inside = run.space, None, None
    if crop is not None:
        low, high = np.reshape(crop, (2, 3))
        if not (np.isfinite(crop).all() and (low < high).all()):
            raise UserError("--crop is no box. Give the least x, y and z, and then the greatest.")
        corners = space.points_from_user(list(itertools.product(*zip(low, high, strict=True))))

        def inside(points: np.ndarray) -> np.ndarray:
            theirs = space.points_to_user(points)
            return np.asarray(((theirs >= low) & (theirs <= high)).all(-1))

    cameras = choose_viewpoints(run.rig.cameras, _VIEWS, resolution**2, corners)
    if run.settings.method.timed and cameras.count:
        cameras = schedule(cameras, time=time or 0.0)
    views = []
    with progress(f"Rendering {cameras.count} depth maps from step {run.step}") as report:
        for i in range(cameras.count):
            views.append(_depth_view(run, cameras.take(i)))
            report(i + 1, cameras.count)
    with progress("Fusing them"):
        surface = fuse(views, space.kind, resolution, inside)
    if not len(surface.faces):
        raise UserError(
            f"{run.train_dir} shows no surface that its views agree on. Train for longer."
            if crop is None
            else "There is no surface inside --crop. Export without it to see the scene's box."
        )
    return surface._replace(vertices=space.points_to_user(surface.vertices))


def _depth_view(run: Run, camera: Cameras) -> DepthView:
    """The median depth lies on a surface, where the mean of two surfaces lies between them."""
    rendering = run.render(camera, median=True)
    depth, acc = rendering.distance * np.float32(run.space.scale), rendering.acc
    # A real place has no backdrop: a faint ray there met something dark, at an unknown depth.
    depth = np.where(acc >= 0.5, depth, np.inf if run.space.kind == "bounded" else np.nan)
    # The sky is painted on the far bound. NDC has none, so there the photos' own depths stand in.
    horizon = run.rig.depths[1] * (2 if run.space.ndc else 0.98)
    depth = np.where(depth > horizon, np.inf, depth).astype(np.float32)
    foreground = rendering.color - (1 - acc[..., None]) * run.settings.config.background
    return DepthView(camera, depth, (foreground / np.maximum(acc, 0.5)[..., None]).clip(0, 1))


def _destination(
    run: Run, flag: str, name: PathLike | None, suffixes: tuple[str, ...], overwrite: bool
) -> Path | None:
    """Checked before the work, so that a slip does not cost minutes."""
    if name is None:
        return None
    path = Path(name).expanduser().resolve()
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise UserError(f"{flag} is {name}. Name a file that ends in {' or '.join(suffixes)}.")
    if path.exists() and not overwrite:
        raise UserError(f"{flag} {name} exists. Choose another name, or add --overwrite.")
    in_data = path.is_relative_to(folder.read_record(run.train_dir).data_dir)
    if in_data and not path.is_relative_to(run.train_dir.resolve()):
        raise UserError(f"{flag} {name} is inside the data folder. Choose a file outside it.")
    with storage.explain_failure(path):
        path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _write(path: Path, data: bytes) -> None:
    partial = path.with_name(f".{path.name}.partial")
    with storage.explain_failure(path):
        try:
            partial.write_bytes(data)
            partial.replace(path)
        finally:
            partial.unlink(missing_ok=True)
    console.say(f"Wrote {path}")
