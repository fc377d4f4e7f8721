"""Reads a video or a folder of photos, and writes the chosen frames as upright sRGB JPEGs.

COLMAP and the loader both ignore rotation metadata, so it is applied here and not passed on.
"""

import contextlib
import itertools
import re
from collections.abc import Generator
from pathlib import Path
from typing import Any

import av
import numpy as np
from PIL import ExifTags, Image

from ddnerf_jax.data.formats.capture import some
from ddnerf_jax.data.formats.files import IMAGE_SUFFIXES, list_files, list_folder
from ddnerf_jax.data.pixels.images import read_exif, read_upright
from ddnerf_jax.errors import UserError, needs_extra
from ddnerf_jax.posing import MIN_FRAMES, Report, display, selection

FRAME_FILES = "frame_[0-9]*.jpg"
VIDEO_FRAMES = 100

_PHOTO_SUFFIXES = (*IMAGE_SUFFIXES, ".heic", ".heif")
_CAMERA_TAGS = ExifTags.Base.Make, ExifTags.Base.Model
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
            f"needs at least {MIN_FRAMES}. Take 30 to 100, a small step apart, or record a video."
        )
    return sorted(photos, key=lambda p: re.sub(r"\d+", lambda n: n[0].zfill(20), p.name))


def check_video(video: Path) -> None:
    """Refuses a file that is no video, or a very short one."""
    with contextlib.closing(_decode(video)) as frames:
        count = sum(1 for _ in itertools.islice(frames, MIN_FRAMES))
    if count == 1:
        raise UserError(f"{video} is one image, not a video. Give a video, or a folder of photos.")
    if count < MIN_FRAMES:
        raise UserError(
            f"{video} has only {count} frames, and a scene needs at least {MIN_FRAMES}. "
            "Record for 20 to 60 seconds."
        )


def choose_from_video(video: Path, count: int, report: Report) -> list[int]:
    """The numbers of `count` sharp frames, spread over the camera's movement."""
    sharpnesses, changes, last = [], [], None
    for frame, stream in _decode(video):
        small = frame.reformat(_THUMBNAIL, _THUMBNAIL, "gray", interpolation="AREA").to_ndarray()
        # At low resolution the difference grows with the movement, and noise adds little.
        coarse = np.asarray(Image.fromarray(small).reduce(12), np.float32)
        sharpnesses.append(selection.sharpness(small))
        changes.append(0.0 if last is None else np.abs(coarse - last).mean())
        last = coarse
        report(len(sharpnesses), max(stream.frames, len(sharpnesses)))
    return selection.choose_frames(np.array(sharpnesses), np.array(changes), count)


def write_video_frames(video: Path, chosen: list[int], out: Path, report: Report) -> dict[str, str]:
    """Writes the frames `chosen`, and returns where each file came from."""
    origins: dict[str, str] = {}
    wanted = set(chosen)
    for number, (frame, stream) in enumerate(_decode(video)):
        if number in wanted:
            name = _name(len(origins))
            image = display.as_displayed(frame, stream.sample_aspect_ratio, video)
            image.save(out / name, quality=_QUALITY)
            origins[name] = f"frame {number}"
            report(len(origins), len(chosen))
    return origins


def choose_from_photos(photos: list[Path], count: int, report: Report) -> list[Path]:
    """`count` sharp photos, spread evenly through the list."""
    if len(photos) <= count:
        return photos
    sharpnesses = []
    for photo in photos:
        grey = _read_photo(photo).convert("L").resize((_THUMBNAIL, _THUMBNAIL))
        sharpnesses.append(selection.sharpness(np.asarray(grey)))
        report(len(sharpnesses), len(photos))
    chosen = selection.choose_frames(np.array(sharpnesses), np.ones(len(photos)), count)
    return [photos[i] for i in chosen]


def write_photos(photos: list[Path], out: Path, report: Report) -> dict[str, str]:
    """Writes each photo, and returns where each file came from."""
    origins: dict[str, str] = {}
    for photo in photos:
        name = _name(len(origins))
        _read_photo(photo).save(out / name, quality=_QUALITY, exif=_lens_exif(photo))
        origins[name] = photo.name
        report(len(origins), len(photos))
    return origins


def _name(index: int) -> str:
    """Not the photo's own name: COLMAP's lists cannot hold spaces."""
    return f"frame_{index:05d}.jpg"


def _decode(video: Path) -> Generator[tuple[av.VideoFrame, av.VideoStream], None, None]:
    """Each frame, with the stream that it is from."""
    remedy = "Give a video such as an MP4 or MOV file, or a folder of photos."
    try:
        # A playlist is a video to FFmpeg, and would have it fetch whatever is listed.
        arguments: dict[str, Any] = {"options": {"protocol_whitelist": "file"}}
        if int(av.__version__.partition(".")[0]) < 19:  # Later ones accept tags that are not UTF-8.
            arguments["metadata_errors"] = "ignore"
        with av.open(str(video.resolve()), **arguments) as file:
            # FFmpeg also plays text files, as a terminal would show them.
            if not file.streams.video or file.format.name == "tty":
                raise UserError(f"{video} is not a video: it holds no frames. {remedy}")
            stream = file.streams.video[0]
            stream.thread_type = "AUTO"
            for frame in file.decode(stream):
                yield frame, stream
    except av.FFmpegError as error:
        raise UserError(
            f"{video} is not a video, or is damaged ({error.strerror}). {remedy}"
        ) from None


def _read_photo(photo: Path) -> Image.Image:
    """Upright sRGB, on white where it is transparent."""
    with needs_extra("prepare"):
        import pillow_heif
    pillow_heif.register_heif_opener()  # Whatever the suffix: phones also name HEIC files .jpg.
    layer = Image.fromarray(read_upright(photo))
    if layer.mode == "RGB":
        return layer
    image = Image.new("RGB", layer.size, "white")
    image.paste(layer, mask=layer)
    return image


def _lens_exif(photo: Path) -> bytes:
    """Only the tags from which COLMAP guesses the focal length, and so no GPS position."""
    (main, details), kept = read_exif(photo), Image.Exif()
    kept.update({tag: main[tag] for tag in _CAMERA_TAGS if tag in main})
    kept[ExifTags.IFD.Exif] = {tag: details[tag] for tag in _LENS_TAGS if tag in details}
    return kept.tobytes()
