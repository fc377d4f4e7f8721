"""Reads NumPy's files without unpickling, and without believing a header over the file's size."""

import math
import zipfile
import zlib
from pathlib import Path
from typing import IO

import numpy as np

from ddnerf_jax.errors import UserError

MAX_ARRAY_BYTES = 2**33

_FAULTS = (OSError, ValueError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error)


def read_npy(path: Path) -> np.ndarray:
    """The array of numbers in an `.npy` file."""
    try:
        with path.open("rb") as file:
            return _read(file, path.stat().st_size)
    except _FAULTS as error:
        raise _unreadable(path, error) from None


def read_npz(path: Path, names: tuple[str, ...]) -> list[np.ndarray]:
    """The arrays called `names` in an `.npz` file."""
    arrays = []
    try:
        with zipfile.ZipFile(path) as archive:
            for name in names:
                if f"{name}.npy" not in archive.namelist():
                    raise UserError(f"{path} has no array {name!r}. It needs {', '.join(names)}.")
                with archive.open(f"{name}.npy") as file:
                    arrays.append(_read(file, archive.getinfo(f"{name}.npy").file_size))
    except _FAULTS as error:
        raise _unreadable(path, error) from None
    return arrays


def _read(file: IO[bytes], size: int) -> np.ndarray:
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
    if dtype.kind not in "fiu":
        raise ValueError(f"it holds values of the type {dtype}, not numbers")
    if math.prod(shape) * dtype.itemsize > size:
        raise ValueError(f"it is cut off, being too short for the shape {shape}")
    if size > MAX_ARRAY_BYTES:
        raise ValueError(f"an array is over the limit of {MAX_ARRAY_BYTES >> 30} GB")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


def _unreadable(path: Path, error: Exception) -> UserError:
    return UserError(f"Cannot read {path}: {error}. Save it again with NumPy, as plain numbers.")
