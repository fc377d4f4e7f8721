"""Reads COLMAP's sparse models, binary or text: https://colmap.github.io/format.html."""

import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ddnerf_jax.cameras.camera import Lens
from ddnerf_jax.data.formats.capture import check_count
from ddnerf_jax.errors import UserError
from ddnerf_jax.text import read_bytes, read_text

MAX_MODEL_BYTES = 2**33

# By COLMAP's number for each: its name, its lens, and its parameters under our names.
MODELS = {
    0: ("SIMPLE_PINHOLE", Lens.PERSPECTIVE, "f cx cy"),
    1: ("PINHOLE", Lens.PERSPECTIVE, "fx fy cx cy"),
    2: ("SIMPLE_RADIAL", Lens.PERSPECTIVE, "f cx cy k1"),
    3: ("RADIAL", Lens.PERSPECTIVE, "f cx cy k1 k2"),
    4: ("OPENCV", Lens.PERSPECTIVE, "fx fy cx cy k1 k2 p1 p2"),
    5: ("OPENCV_FISHEYE", Lens.FISHEYE, "fx fy cx cy k1 k2 k3 k4"),
    6: ("FULL_OPENCV", Lens.PERSPECTIVE, "fx fy cx cy k1 k2 p1 p2 k3 d1 d2 d3"),
    8: ("SIMPLE_RADIAL_FISHEYE", Lens.FISHEYE, "f cx cy k1"),
    9: ("RADIAL_FISHEYE", Lens.FISHEYE, "f cx cy k1 k2"),
    14: ("SIMPLE_FISHEYE", Lens.FISHEYE, "f cx cy"),
    15: ("FISHEYE", Lens.FISHEYE, "fx fy cx cy"),
    17: ("EQUIRECTANGULAR", Lens.EQUIRECTANGULAR, "w h"),
}
_UNSUPPORTED = {
    7: "FOV",
    10: "THIN_PRISM_FISHEYE",
    11: "RAD_TAN_THIN_PRISM_FISHEYE",
    12: "SIMPLE_DIVISION",
    13: "DIVISION",
    16: "EUCM",
}
_OBSERVATION = np.dtype([("xy", "<f8", 2), ("point", "<i8")])
_REMEDY = "Copy or export the model again."


class Calibration(NamedTuple):
    """What COLMAP calls a camera."""

    lens: Lens
    size: tuple[int, int]
    parameters: dict[str, float]


class Shot(NamedTuple):
    """What COLMAP calls an image."""

    name: str
    calibration: int
    quaternion: np.ndarray  # World to camera: w, x, y, z.
    translation: np.ndarray
    observations: np.ndarray  # Records of `xy` and `point`, an id, for the matched features.


def model_file(folder: Path, stem: str) -> Path | None:
    """The binary file called `stem`, or else the text one."""
    files = (folder / f"{stem}.bin", folder / f"{stem}.txt")
    return next((file for file in files if file.is_file()), None)


def read_calibrations(file: Path) -> dict[int, Calibration]:
    """A `cameras` file, by id."""
    found = {}
    if file.suffix == ".bin":
        stream = _Stream(file)
        for _ in range(stream.count(40)):
            key, model, width, height = stream.take("<IiQQ")
            lens, names = _model(model, file)
            parameters = dict(zip(names, stream.take(f"<{len(names)}d"), strict=True))
            found[key] = Calibration(lens, (width, height), parameters)
        return found
    for number, line in _lines(file):
        try:
            if words := line.split():
                lens, names = _model(words[1].upper(), file)
                parameters = dict(zip(names, map(float, words[4:]), strict=True))
                found[int(words[0])] = Calibration(lens, (int(words[2]), int(words[3])), parameters)
        except (ValueError, IndexError):
            raise _bad_line(file, number, "ID MODEL WIDTH HEIGHT and the parameters") from None
    return found


def read_shots(file: Path) -> list[Shot]:
    """An `images` file."""
    shots = _binary_shots(file) if file.suffix == ".bin" else _text_shots(file)
    check_count(len(shots), file)
    return shots


def read_points(file: Path) -> tuple[np.ndarray, np.ndarray]:
    """A `points3D` file: the ids in rising order, and their positions `[n, 3]`."""
    rows = []
    if file.suffix == ".bin":
        stream = _Stream(file)
        for _ in range(stream.count(51)):
            *row, track = stream.take("<q3d11xQ")
            stream.skip(8 * track)
            rows.append(row)
    else:
        for number, line in _lines(file):
            try:
                if words := line.split(maxsplit=4):
                    rows.append([int(words[0]), float(words[1]), float(words[2]), float(words[3])])
            except (ValueError, IndexError):
                raise _bad_line(file, number, "ID X Y Z and the rest") from None
    table = np.array(rows, float).reshape(-1, 4)
    table = table[np.isfinite(table).all(1)]
    table = table[table[:, 0].argsort()]
    return table[:, 0], table[:, 1:]


def _binary_shots(file: Path) -> list[Shot]:
    stream, shots = _Stream(file), []
    check_count(count := stream.count(73), file)
    for _ in range(count):
        _, *pose, calibration = stream.take("<I7dI")
        name = stream.name()
        size = _OBSERVATION.itemsize
        seen = np.frombuffer(stream.skip(size * stream.count(size)), _OBSERVATION)
        quaternion, translation = np.split(np.array(pose), [4])
        shots.append(Shot(name, calibration, quaternion, translation, seen[seen["point"] >= 0]))
    return shots


def _text_shots(file: Path) -> list[Shot]:
    shots: list[Shot] = []
    features_next = False
    for number, line in _lines(file):
        if not line:
            continue
        try:
            # Each image has a second line of features, which converters leave blank or out.
            if features_next and _is_number(line.rsplit(maxsplit=1)[-1]):
                table = np.array(line.split(), float).reshape(-1, 3)
                table = table[table[:, 2] >= 0]
                seen = np.empty(len(table), _OBSERVATION)
                seen["xy"], seen["point"] = table[:, :2], table[:, 2]
                shots[-1], features_next = shots[-1]._replace(observations=seen), False
                continue
            _, *pose, calibration, name = line.split(maxsplit=9)
            quaternion, translation = np.split(np.array(pose, float).reshape(7), [4])
            unseen = np.empty(0, _OBSERVATION)
            shots.append(Shot(name, int(calibration), quaternion, translation, unseen))
            features_next = True
        except ValueError:
            expected = "ID QW QX QY QZ TX TY TZ CAMERA_ID NAME, or triples of X Y POINT3D_ID"
            raise _bad_line(file, number, expected) from None
    return shots


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True


def _model(model: int | str, file: Path) -> tuple[Lens, list[str]]:
    for number, (name, lens, parameters) in MODELS.items():
        if model in (number, name):
            return lens, parameters.split()
    called = _UNSUPPORTED.get(model, f"number {model}") if isinstance(model, int) else model
    raise UserError(
        f"{file} uses the camera model {called}, which is not supported. Run `colmap "
        f"image_undistorter`, or use one of {', '.join(name for name, _, _ in MODELS.values())}."
    )


def _lines(file: Path) -> list[tuple[int, str]]:
    lines = enumerate(map(str.strip, read_text(file, MAX_MODEL_BYTES).split("\n")), 1)
    return [(number, line) for number, line in lines if not line.startswith("#")]


def _bad_line(file: Path, number: int, expected: str) -> UserError:
    return UserError(
        f"{file}, line {number}, is cut off or damaged: expected {expected}. {_REMEDY}"
    )


class _Stream:
    """A binary file, read in order. No count in it is believed beyond the bytes that are left."""

    def __init__(self, file: Path) -> None:
        self._file = file
        self._data = read_bytes(file, MAX_MODEL_BYTES)
        self._at = 0

    def skip(self, size: int) -> bytes:
        self._need(size)
        self._at += size
        return self._data[self._at - size : self._at]

    def take(self, layout: str) -> tuple:
        return struct.unpack(layout, self.skip(struct.calcsize(layout)))

    def count(self, least_size: int) -> int:
        (count,) = self.take("<Q")
        self._need(count * least_size)
        return count

    def name(self) -> str:
        end = self._data.find(b"\0", self._at)
        size = end + 1 - self._at if end >= 0 else len(self._data) + 1
        return self.skip(size)[:-1].decode(errors="surrogateescape")

    def _need(self, size: int) -> None:
        if self._at + size > len(self._data):
            raise UserError(
                f"{self._file} is cut off or damaged: at byte {self._at:,} it promises more than "
                f"its {len(self._data):,} bytes hold. {_REMEDY}"
            )
