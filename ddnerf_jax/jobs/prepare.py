"""Making a scene from a video or a folder of photos."""

import hashlib
import os
import shutil
from pathlib import Path
from typing import Any

from ddnerf_jax import console
from ddnerf_jax.data.formats.files import list_folder
from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs.progress import progress
from ddnerf_jax.posing import ADVICE, MIN_FRAMES, footage, reconstruction, selection
from ddnerf_jax.store import storage
from ddnerf_jax.text import read_json

_RECORD = "prepare.json"  # Marks a folder as ours, and says which stages are finished.
_DATABASE = "database.db"
_DATA_DIR = "data_dir (--data_dir)"
_ENOUGH = 0.8  # With a smaller fraction of the frames posed, there is a warning.
_NO_PARALLAX = {"still": "does not move", "turning": "only turns on the spot"}


def prepare(
    source: str | os.PathLike[str], data_dir: str | os.PathLike[str], frames: int | None = None
) -> tuple[int, int]:
    """Writes a scene in COLMAP's layout. Returns how many frames were posed, and of how many.

    `frames` is how many to choose: by default 100 of a video, and every photo of a folder.
    """
    source, out = Path(source).expanduser(), Path(data_dir).expanduser()
    photos = check_request(source, out, frames, _DATA_DIR)
    frames = frames or (len(photos) if photos else footage.VIDEO_FRAMES)
    reconstruction.silence()
    with storage.explain_failure(out):
        record = _claim(out, {"input": fingerprint(photos or [source]), "frames": frames})

        def finish(stage: str, result: Any) -> None:
            record[stage] = result
            storage.write_json(out / _RECORD, record)

        images, database = out / "images", out / _DATABASE
        if not all((images / name).is_file() for name in record.get("images", [""])):
            finish("images", _write_frames(source, photos, frames, images))
        names = list(record["images"])
        if "posed" in record and (out / "sparse").exists():
            console.say(f"{out} is prepared already.")
        else:
            if "matched" in record and database.exists():
                console.say("Keeping the frames, features and matches of the last attempt.")
            else:
                _match(database, images, names, in_order=not photos)
                finish("matched", True)
            model = _largest_model(source, database, images, len(names))
            finish("posed", model.num_reg_images())
            _write_model(model, out)
    console.say(f"Posed {record['posed']} of {len(names)} frames.")
    if record["posed"] < _ENOUGH * len(names):
        console.warn(f"Much of {source} could not be posed, so the scene has gaps. {ADVICE}")
    return record["posed"], len(names)


def check_request(source: Path, out: Path, frames: int | None, argument: str) -> list[Path]:
    """Refuses bad input, and returns the photos of a folder, or none for a video.

    `argument` is the name under which the caller was given `out`.
    """
    if frames is not None and frames < MIN_FRAMES:
        raise UserError(f"frames (--frames) is {frames}. Set it to at least {MIN_FRAMES}.")
    if not source.exists():
        raise UserError(f"{source} does not exist. Give a video file or a folder of photos.")
    here, there = source.resolve(), out.resolve()
    if here.is_relative_to(there) or there.is_relative_to(here):
        raise UserError(f"{out} and the input {source} overlap. Choose another {argument}.")
    if source.is_dir():
        return footage.list_photos(source)
    footage.check_video(source)
    return []


def fingerprint(files: list[Path]) -> str:
    """A hash of the contents, so that the input may be moved or copied between attempts."""
    digest = hashlib.sha256()
    for path in files:
        try:
            with path.open("rb") as file:
                digest.update(hashlib.file_digest(file, "sha256").digest())
        except OSError as error:
            raise UserError(f"Cannot read {path}: {error.strerror}. Check the file.") from None
    return digest.hexdigest()


def _claim(out: Path, request: dict[str, Any]) -> dict[str, Any]:
    """The record of this request's stages. A failed attempt at another one is cleared away."""
    record: Any = read_json(out / _RECORD) if (out / _RECORD).is_file() else None
    ours = isinstance(record, dict) and request.keys() <= record.keys()
    if out.is_file() or (list_folder(out) and not ours):
        raise UserError(f"{out} exists and is not an empty folder. Choose a new {_DATA_DIR}.")
    same = ours and all(record[key] == value for key, value in request.items())
    if (out / "sparse").exists() and not (same and "posed" in record):
        raise UserError(
            f"{out} holds a scene from another input or another number of frames. Choose a new "
            f"{_DATA_DIR}, or remove that folder."
        )
    if same:
        return record
    for stale in [*out.glob(f"images/{footage.FRAME_FILES}"), *out.glob(f"{_DATABASE}*")]:
        stale.unlink()
    out.mkdir(parents=True, exist_ok=True)
    storage.write_json(out / _RECORD, request)
    return request


def _write_frames(source: Path, photos: list[Path], count: int, images: Path) -> dict[str, str]:
    images.mkdir(exist_ok=True)
    if photos:
        with progress("Choosing photos") as report:
            photos = footage.choose_from_photos(photos, count, report)
        with progress(f"Writing {len(photos)} photos") as report:
            return footage.write_photos(photos, images, report)
    with progress("Choosing frames") as report:
        chosen = footage.choose_from_video(source, count, report)
    with progress(f"Writing {len(chosen)} frames") as report:
        return footage.write_video_frames(source, chosen, images, report)


def _match(database: Path, images: Path, names: list[str], in_order: bool) -> None:
    with progress("Finding features") as report:
        reconstruction.find_features(database, images, names, report)
    pairs = [(names[i], names[j]) for i, j in selection.choose_pairs(len(names), in_order)]
    with progress("Matching pairs") as report:
        reconstruction.match_features(database, pairs, report)


def _largest_model(source: Path, database: Path, images: Path, count: int) -> Any:
    # Without parallax COLMAP searches for minutes, and may then invent depths.
    movement = reconstruction.camera_movement(database)
    if movement in _NO_PARALLAX:
        raise UserError(
            f"{source} has no parallax: the camera {_NO_PARALLAX[movement]}, so nothing shows "
            "how far away things are. Record again, and walk round the subject or step sideways."
        )
    models = []
    if movement is not None:
        with progress("Finding poses") as report:
            models = reconstruction.find_poses(database, images, count, report)
    sizes = [model.num_reg_images() for model in models]
    if max(sizes, default=0) < MIN_FRAMES:
        raise UserError(
            f"Only {max(sizes, default=0)} of the {count} frames of {source} could be posed, and "
            f"a scene needs at least {MIN_FRAMES}. {ADVICE}"
        )
    if len(models) > 1:
        listed = ", ".join(map(str, sizes))
        console.say(f"The frames fall into separate groups of {listed}. Keeping the largest.")
    return models[0]


def _write_model(model: Any, out: Path) -> None:
    """Writes the cameras, and the sparse points with their tracks.

    The rename is atomic, so that a folder left by an interruption is not taken for a scene.
    """
    draft = out / ".sparse.partial"
    shutil.rmtree(draft, ignore_errors=True)
    (draft / "0").mkdir(parents=True)
    model.write(draft / "0")
    draft.rename(out / "sparse")
