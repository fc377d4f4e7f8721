"""A run as files for others: a web page, a mesh, a point cloud, and its cameras."""

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ddnerf_jax import console
from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.cameras.timeline import schedule
from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs.export_cameras import training_cameras
from ddnerf_jax.jobs.progress import progress
from ddnerf_jax.jobs.run import PathLike, Run, steady_renderer
from ddnerf_jax.machine import devices
from ddnerf_jax.outputs.surfaces import files
from ddnerf_jax.outputs.surfaces.decimation import decimate
from ddnerf_jax.outputs.surfaces.depth_views import DepthView
from ddnerf_jax.outputs.surfaces.fusion import fuse
from ddnerf_jax.outputs.surfaces.mesh import Mesh
from ddnerf_jax.outputs.surfaces.texture import Texture, bake
from ddnerf_jax.outputs.surfaces.viewpoints import choose_viewpoints
from ddnerf_jax.outputs.surfaces.voxels import Inside, fit_grid
from ddnerf_jax.outputs.web import page, support
from ddnerf_jax.store import folder, storage

VIEWS = 40
"""The most depth maps that are rendered."""

TEXELS_PER_PIXEL = 8
"""A view shows only part of the surface, so it needs fewer pixels than the texture has."""

_LIMITS = {"resolution": (16, 1024), "faces": (100, 10**9), "texture": (64, 8192)}
_TEXTURED_FACES = 50_000  # The default budget with a texture, which then holds the detail.


def export(
    run: Run,
    mesh: PathLike | None = None,
    points: PathLike | None = None,
    resolution: int = 256,
    crop: Sequence[float] | None = None,
    time: float | None = None,
    overwrite: bool = False,
    *,
    faces: int | None = None,
    texture: int | None = None,
    y_up: bool = False,
    html: PathLike | None = None,
    title: str | None = None,
    cameras: PathLike | None = None,
) -> None:
    """Writes the surface that `extract_mesh` finds to `mesh`, and its vertices to `points`.

    `texture` is the side of a texture to bake into a GLB mesh. `y_up` rotates both about the
    origin so that the scene's up is +y, as glTF viewers expect.

    `html` gets a web page that draws the field. Its `title` is by default the scene folder's name.
    `cameras` gets the training cameras as a `transforms.json`, refined if the run refined them.
    """
    with devices.together():
        mesh_file = _destination(run, "mesh", mesh, files.MESH_SUFFIXES, overwrite)
        points_file = _destination(run, "points", points, files.POINT_SUFFIXES, overwrite)
        html_file = _destination(run, "html", html, (".html", ".htm"), overwrite)
        cameras_file = _destination(run, "cameras", cameras, (".json",), overwrite)
    if mesh_file == points_file and (mesh_file or not (html_file or cameras_file)):
        raise UserError(
            "Give --html FILE, --mesh FILE, --points FILE or --cameras FILE, or several with "
            "different files (in Python, html, mesh, points and cameras)."
        )
    if texture is not None and (mesh_file is None or mesh_file.suffix.lower() != ".glb"):
        raise UserError("texture (--texture) needs a mesh (--mesh) that ends in .glb. Name one.")
    if title is not None and html_file is None:
        raise UserError("title (--title) is for a web page. Name one with html (--html).")
    if html_file and (obstacle := support.obstacle(run.settings)):
        raise UserError(
            f"A web page cannot draw {run.train_dir}, which has {obstacle}. Train a still scene "
            "with --gin_file fast, or export a mesh (--mesh) instead of html (--html)."
        )
    _check_surface_options(run, resolution, time, faces, texture)
    if mesh_file or points_file:
        _export_surface(run, mesh_file, points_file, resolution, crop, time, faces, texture, y_up)
    if html_file and devices.is_main():
        _export_page(run, html_file, title)
    if cameras_file and devices.is_main():
        _write(cameras_file, training_cameras(run, cameras_file.parent))


def _export_page(run: Run, file: Path, title: str | None) -> None:
    if title is None:
        title = folder.read_record(run.train_dir).data_dir.name
    with progress("Packing the field"):
        gains = None if run.exposure is None else run.exposure(run.rig.cameras)
        data = page.make_page(
            run.settings, run.params, run.progress, run.rig, run.space, title, gains
        )
    if len(data) >= page.MOST_BYTES:
        console.warn(
            f"The page takes {len(data) / 1e6:.0f} MB, which some hosts refuse. For a smaller one, "
            "train with a lower Grid.hash_rows."
        )
    _write(file, data)


def _export_surface(
    run: Run,
    mesh_file: Path | None,
    points_file: Path | None,
    resolution: int,
    crop: Sequence[float] | None,
    time: float | None,
    faces: int | None,
    texture: int | None,
    y_up: bool,
) -> None:
    suffix = mesh_file.suffix.lower() if mesh_file else ""
    if texture is not None and faces is None:
        faces = _TEXTURED_FACES
    surface, baked = _extract(run, resolution, crop, time, faces, texture)
    console.say(
        f"{len(surface.vertices):,} vertices, {len(surface.faces):,} triangles, "
        f"in {_format_box(surface.vertices)}"
    )
    if y_up:
        surface = surface._replace(vertices=surface.vertices @ _to_y_up(run.space).T)
    if suffix == ".ply" and files.is_far_from_origin(surface):
        console.warn(
            "The scene lies so far from its origin that the 32-bit numbers of a PLY mesh lose "
            "detail. OBJ and GLB keep it."
        )
    if mesh_file and devices.is_main():
        _write(mesh_file, files.encode_mesh(surface, suffix, baked))
    if points_file and devices.is_main():
        _write(points_file, files.encode_points(surface))


def extract_mesh(
    run: Run,
    resolution: int = 256,
    crop: Sequence[float] | None = None,
    time: float | None = None,
    *,
    faces: int | None = None,
) -> Mesh:
    """Fuses rendered depth into a mesh of at most `faces` triangles.

    `crop` is the least x, y and z to keep, and then the greatest.
    """
    _check_surface_options(run, resolution, time, faces, None)
    return _extract(run, resolution, crop, time, faces, None)[0]


def _check_surface_options(
    run: Run, resolution: int, time: float | None, faces: int | None, texture: int | None
) -> None:
    for name, value in {"resolution": resolution, "faces": faces, "texture": texture}.items():
        low, high = _LIMITS[name]
        if value is not None and not low <= value <= high:
            raise UserError(f"{name} (--{name}) is {value}. Set it from {low} to {high:,}.")
    if time is not None and not run.settings.method.timed:
        raise UserError(f"The model in {run.train_dir} does not move. Leave out time (--time).")


def _extract(
    run: Run,
    resolution: int,
    crop: Sequence[float] | None,
    time: float | None,
    faces: int | None,
    texture: int | None,
) -> tuple[Mesh, Texture | None]:
    corners, inside = (None, None) if crop is None else _crop_box(crop, run.space)
    # The field has no finer detail than the images that it was trained on.
    finest = int(run.rig.cameras.size.prod(-1).max())
    pixels = max(resolution**2, min((texture or 0) ** 2 // TEXELS_PER_PIXEL, finest))
    views = _render_views(run, choose_viewpoints(run.rig.cameras, VIEWS, pixels, corners), time)
    with progress("Fusing them"):
        grid = fit_grid(views, run.space.kind, resolution, inside)
        if grid is None or not len((surface := fuse(grid, views, inside)).faces):
            raise UserError(
                f"{run.train_dir} shows no surface that its views agree on. Train for longer."
                if crop is None
                else "There is no surface inside --crop (in Python, crop). Export without it to "
                "see the scene's box."
            )
    baked = None
    if faces is not None:
        with progress(f"Decimating {len(surface.faces):,} triangles"):
            surface = decimate(surface, grid, faces)
    if texture is not None:
        with progress(f"Baking a texture of {texture}x{texture}"):
            baked = bake(surface, grid, views, texture)
    return surface._replace(vertices=run.space.points_to_user(surface.vertices)), baked


def _crop_box(crop: Sequence[float], space: Space) -> tuple[np.ndarray, Inside]:
    """The box's corners in the normalised frame, and a test for points of that frame."""
    low, high = np.reshape(crop, (2, 3))
    if not (np.isfinite(crop).all() and (low < high).all()):
        raise UserError("crop (--crop) is no box. Give the least x, y and z, then the greatest.")

    def inside(points: np.ndarray) -> np.ndarray:
        theirs = space.points_to_user(points)
        return np.asarray(((theirs >= low) & (theirs <= high)).all(-1))

    return space.points_from_user(list(itertools.product(*zip(low, high, strict=True)))), inside


def _format_box(points: np.ndarray) -> str:
    """The bounds, rounded outward to 1/10,000 of their size, in a form that `--crop` takes.

    There is no exponent, because argparse would take -1e+06 for a flag.
    """
    decimals = max(4 - math.floor(math.log10(np.ptp(points, axis=0).max())), 0)
    scaled = points * 10.0**decimals
    bounds = np.concatenate([np.floor(scaled.min(0)), np.ceil(scaled.max(0))]) / 10.0**decimals
    return " ".join(f"{value:.{decimals}f}" for value in bounds)


def _to_y_up(space: Space) -> np.ndarray:
    """A rotation of the user's frame. Normalised, up is +y if forward-facing, and otherwise +z."""
    z_to_y = np.array([[1, 0, 0], [0, 0, 1], [0, -1, 0]])
    return (np.eye(3) if space.kind == "forward_facing" else z_to_y) @ np.array(space.rotation)


def _render_views(run: Run, cameras: Cameras, time: float | None) -> list[DepthView]:
    if run.settings.method.timed and cameras.count:
        cameras = schedule(cameras, time=time or 0.0)
    views = []
    with progress(f"Rendering {cameras.count} depth maps from step {run.step}") as report:
        for i in range(cameras.count):
            views.append(_depth_view(run, cameras.take(i)))
            report(i + 1, cameras.count)
    return views


def _depth_view(run: Run, camera: Cameras) -> DepthView:
    """The median depth lies on a surface, where the mean of two surfaces lies between them."""
    rendering = steady_renderer(run)(camera, median=True)
    depth, acc = rendering.distance * np.float32(run.space.scale), rendering.acc
    # Only a bounded scene has an empty background. In a real scene, a ray of low opacity has met
    # something dark, at an unknown depth.
    depth = np.where(acc >= 0.5, depth, np.inf if run.space.kind == "bounded" else np.nan)
    # The model puts the sky on the far bound. NDC has none, so the scene's own far depth is used.
    horizon = run.rig.depths[1] * (2 if run.space.ndc else 0.98)
    depth = np.where(depth > horizon, np.inf, depth).astype(np.float32)
    foreground = rendering.color - (1 - acc[..., None]) * run.settings.config.background
    return DepthView(camera, depth, (foreground / np.maximum(acc, 0.5)[..., None]).clip(0, 1))


def _destination(
    run: Run, argument: str, name: PathLike | None, suffixes: tuple[str, ...], overwrite: bool
) -> Path | None:
    """Checked before the work, so that a mistake does not cost minutes."""
    if name is None:
        return None
    path, flag = Path(name).expanduser().resolve(), f"{argument} (--{argument})"
    if path.suffix.lower() not in suffixes or path.is_dir():
        raise UserError(f"{flag} is {name}. Name a file that ends in {' or '.join(suffixes)}.")
    if path.exists() and not overwrite:
        raise UserError(f"{name} exists. Choose another {flag}, or set overwrite (--overwrite).")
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
