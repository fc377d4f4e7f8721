"""`footage.json`, beside a COLMAP model: what the footage tells that the model cannot hold.

metres   true if the model's unit is the metre
up       the vertical in the model's frame, if it was measured
moments  by image name, for the frames of a video: `clip`, `seconds` and `scan`, as in `Moment`
"""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ddnerf_jax.cameras.poses import unit
from ddnerf_jax.data.formats import values
from ddnerf_jax.data.formats.capture import Capture, Moment
from ddnerf_jax.errors import UserError
from ddnerf_jax.text import read_json

NAME = "footage.json"


def encode(
    moments: Mapping[str, Moment], metres: bool = False, upright: bool = False
) -> dict[str, Any]:
    """The file's value. `upright` says that +z is up."""
    listed = {name: moment._asdict() for name, moment in moments.items()}
    return {"metres": metres, "up": [0, 0, 1] if upright else None, "moments": listed}


def annotate(capture: Capture, folder: Path) -> Capture:
    """The capture with what the folder's file says, if it has one."""
    if not (file := folder / NAME).is_file():
        return capture
    document = read_json(file)
    if not isinstance(document, dict) or not isinstance(listed := document.get("moments"), dict):
        return dataclasses.replace(
            capture, warnings=[*capture.warnings, f'Ignoring {file}, which has no "moments".']
        )
    frames = [
        dataclasses.replace(frame, moment=_moment(listed[frame.name], f"{file}, {frame.name}"))
        if frame.name in listed
        else frame
        for frame in capture.frames
    ]
    return with_frame(dataclasses.replace(capture, frames=frames), document, file)


def with_frame(capture: Capture, document: Mapping[str, Any], file: Path) -> Capture:
    """The capture with the document's `metres` and `up`."""
    metres, up = document.get("metres"), document.get("up")
    if str(metres).strip().lower() not in ("true", "1", "false", "0", "none"):
        raise UserError(f"{file}: metres is {metres!r:.60}. Set it to true or false.")
    if up is not None:
        if (up := values.numbers(up, f"{file}: up")).shape != (3,) or not up.any():
            raise UserError(f"{file}: up should be a direction, such as [0, 0, 1]. Correct it.")
        up = unit(up)
    return dataclasses.replace(capture, metric=str(metres).strip().lower() in ("true", "1"), up=up)


def _moment(entry: Any, where: str) -> Moment:
    entry = entry if isinstance(entry, dict) else {}
    clip, seconds = (values.number(entry.get(k), f"{where}: {k}") for k in ("clip", "seconds"))
    if (scan := values.numbers(entry.get("scan"), f"{where}: scan")).shape != (2,):
        raise UserError(f"{where}: scan should be a direction, such as [0, 1]. Correct it.")
    return Moment(int(clip), seconds, (float(scan[0]), float(scan[1])))
