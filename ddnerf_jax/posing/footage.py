"""Reads a video or a folder of photos, and writes the chosen frames as upright JPEGs.

COLMAP and the loader both ignore rotation metadata, so it is applied here and not passed on.
"""

import contextlib
import itertools
import re
from collections.abc import Generator
from pathlib import Path

import av
import numpy as np
from PIL import ExifTags, Image, ImageOps

from ddnerf_jax.data.capture import some
from ddnerf_jax.data.files import IMAGE_SUFFIXES, list_files, list_folder
from ddnerf_jax.data.images import check_size
from ddnerf_jax.errors import UserError, needs_extra
from ddnerf_jax.posing import MIN_FRAMES, Report, selection

FRAME_FILES = "frame_[0-9]*.jpg"
VIDEO_FRAMES = 100

_PHOTO_SUFFIXES = (*IMAGE_SUFFIXES, ".heic", ".heif")
_PHOTO_FORMATS = ("JPEG", "HEIF", "PNG", "TIFF", "BMP", "WEBP", "PPM")
_LENS_TAGS = ExifTags.Base.FocalLength, ExifTags.Base.FocalLengthIn35mmFilm
_THUMBNAIL = 480
_QUALITY = 95


def list_photos(folder: Path) -> list[Path]:
    """The folder's photos, with IMG_9 before IMG_10. Refuses too few."""
    photos = list_files(folder, _PHOTO_SUFFIXES)
    if not photos:
        holds = some([path.name for path in list_folder(folder)]) or "nothing"
        raise UserError(
            f"{folder} holds no photos, but {holds}. Give a video file, or the folder that "
            "holds the photos themselves."
        )
    if len(photos) < MIN_FRAMES:
        raise UserError(
            f"{folder} holds only {len(photos)} photo{'s' * (len(photos) > 1)}, and a scene "
            f"needs at least {MIN_FRAMES}. Take 30 to 100, a small step apart, or film a video."
        )
    return sorted(photos, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(20), p.name))


def check_video(video: Path) -> None:
    """Refuses a file that is no video, or a very short one."""
    with contextlib.closing(_decode(video)) as frames:
        count = sum(1 for _ in itertools.islice(frames, MIN_FRAMES))
    if count == 1:
        raise UserError(
            f"{video} is one picture, not a video. Give a video, or a folder of photos."
        )
    if count < MIN_FRAMES:
        raise UserError(
            f"{video} has only {count} frames, and a scene needs at least {MIN_FRAMES}. "
            "Film for 20 to 60 seconds."
        )


def choose_from_video(video: Path, count: int, report: Report) -> list[int]:
    """The numbers of `count` sharp frames, spread over the camera's movement."""
    scores, changes, last = [], [], None
    for frame, total in _decode(video):
        small = frame.reformat(_THUMBNAIL, _THUMBNAIL, "gray", interpolation="AREA").to_ndarray()
        # Seen coarsely, change keeps growing with the movement, and noise adds little.
        coarse = np.asarray(Image.fromarray(small).reduce(12), np.float32)
        scores.append(selection.sharpness(small))
        changes.append(0.0 if last is None else np.abs(coarse - last).mean())
        last = coarse
        report(len(scores), max(total, len(scores)))
    return selection.choose_frames(np.array(scores), np.array(changes), count)


def write_video_frames(video: Path, chosen: list[int], out: Path, report: Report) -> dict[str, str]:
    """Writes the frames `chosen`, and returns where each file came from."""
    origins: dict[str, str] = {}
    wanted = set(chosen)
    for number, (frame, _) in enumerate(_decode(video)):
        if number in wanted:
            name = _name(len(origins))
            frame.to_image().rotate(frame.rotation, expand=True).save(out / name, quality=_QUALITY)
            origins[name] = f"frame {number}"
            report(len(origins), len(chosen))
    return origins


def choose_from_photos(photos: list[Path], count: int, report: Report) -> list[Path]:
    """`count` sharp photos, spread evenly through the list."""
    if len(photos) <= count:
        return photos
    scores = []
    for photo in photos:
        grey = _read_photo(photo).convert("L").resize((_THUMBNAIL, _THUMBNAIL))
        scores.append(selection.sharpness(np.asarray(grey)))
        report(len(scores), len(photos))
    chosen = selection.choose_frames(np.array(scores), np.ones(len(photos)), count)
    return [photos[i] for i in chosen]


def write_photos(photos: list[Path], out: Path, report: Report) -> dict[str, str]:
    """Writes each photo, and returns where each file came from."""
    origins: dict[str, str] = {}
    for photo in photos:
        image, name = _read_photo(photo), _name(len(origins))
        image.save(out / name, quality=_QUALITY, exif=image.info["exif"])
        origins[name] = photo.name
        report(len(origins), len(photos))
    return origins


def _name(index: int) -> str:
    """Not the photo's own name: COLMAP's lists cannot hold spaces."""
    return f"frame_{index:05d}.jpg"


def _decode(video: Path) -> Generator[tuple[av.VideoFrame, int], None, None]:
    """Each frame, with the number of frames that the file claims, or 0."""
    remedy = "Give a video such as an MP4 or MOV file, or a folder of photos."
    try:
        # A playlist is a video to FFmpeg, and would have it fetch whatever is listed.
        options = {"protocol_whitelist": "file"}
        with av.open(str(video.resolve()), options=options, metadata_errors="ignore") as file:
            # FFmpeg also plays text files, as a terminal would show them.
            if not file.streams.video or file.format.name == "tty":
                raise UserError(f"{video} is not a video: it holds no pictures. {remedy}")
            stream = file.streams.video[0]
            stream.thread_type = "AUTO"
            for frame in file.decode(stream):
                yield frame, stream.frames
    except av.FFmpegError as error:
        raise UserError(
            f"{video} is not a video, or is damaged ({error.strerror}). {remedy}"
        ) from None


def _read_photo(photo: Path) -> Image.Image:
    """Upright RGB on white. Of the metadata, only what tells the lens is kept: not the place."""
    with needs_extra("prepare"):
        import pillow_heif
    pillow_heif.register_heif_opener()
    try:
        with Image.open(photo, formats=_PHOTO_FORMATS) as stored:
            check_size(stored.size, photo)
            exif, lens = stored.getexif(), Image.Exif()
            lens.update(
                {t: exif[t] for t in (ExifTags.Base.Make, ExifTags.Base.Model) if t in exif}
            )
            details = exif.get_ifd(ExifTags.IFD.Exif)
            lens[ExifTags.IFD.Exif] = {tag: details[tag] for tag in _LENS_TAGS if tag in details}
            upright = ImageOps.exif_transpose(stored)
            if upright.mode.startswith("I"):  # Pillow would clip 16-bit grey, not scale it.
                upright = Image.fromarray((np.asarray(upright) // 257).astype(np.uint8))
            image, layer = Image.new("RGB", upright.size, "white"), upright.convert("RGBA")
            image.paste(layer, mask=layer)
            image.info["exif"] = lens.tobytes()
            return image
    except (OSError, SyntaxError, ValueError, EOFError, Image.DecompressionBombError) as error:
        raise UserError(f"Cannot read the photo {photo}: {error}. Replace or remove it.") from None
