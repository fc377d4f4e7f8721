"""Choosing a compiled library, loading it and calling its kernels."""

import ctypes
import dataclasses
import functools
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from ddnerf_jax.errors import UserError
from ddnerf_jax.kernels import build
from ddnerf_jax.kernels.twin import vary_alike

SWITCH = "DDNERF_KERNELS"


class Unavailable(Exception):
    """Why no library is used, and what to do about it."""


@dataclasses.dataclass(frozen=True)
class Library:
    """The kernels of one instruction set, registered with XLA."""

    variant: str

    @property
    def target(self) -> str:
        """The name of its custom call in a compiled program."""
        return f"ddnerf_{self.variant}"

    def __call__(
        self,
        kernel: str,
        inputs: Sequence[Array],
        outputs: Sequence[Any],
        ints: Sequence[int] = (),
        floats: Sequence[float] = (),
        in_place: Mapping[int, int] | None = None,
    ) -> Sequence[Array]:
        """Runs `kernel`, which trusts the shapes that it is given.

        An output is described by anything with a shape and a dtype, or by a shape for float32.
        `in_place` maps inputs to the outputs that overwrite them.
        """
        results = [
            jax.ShapeDtypeStruct(getattr(out, "shape", out), getattr(out, "dtype", np.float32))
            for out in outputs
        ]
        call = jax.ffi.ffi_call(
            self.target,
            results,
            vmap_method="sequential",
            input_output_aliases=dict(in_place or {}),
        )
        # XLA cannot pass an empty list, so both end in a spare zero.
        found = call(
            *inputs,
            kernel=kernel,
            ints=np.array([*ints, 0], np.int64),
            floats=np.array([*floats, 0], np.float32),
        )
        return vary_alike((inputs, found))[1]


def _open(path: Path) -> ctypes.CDLL:
    if not path.is_file():
        raise Unavailable(f"{path.name} has not been built. {build.REMEDY}")
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:
        raise Unavailable(f"{path.name} does not load ({error}). {build.REMEDY}") from error


def folder() -> Path:
    """Where the libraries are: in the package, or in `DDNERF_KERNELS_DIR`."""
    return Path(os.environ.get(f"{SWITCH}_DIR") or build.FOLDER).resolve()


def supported() -> list[str]:
    """The variants that this processor can run, fastest first."""
    portable = _open(folder() / build.file_name("portable"))
    return [name for name in build.VARIANTS if portable.ddnerf_supports(name.encode())]


@functools.cache
def _load(path: Path, variant: str) -> Library:
    library = Library(variant)
    compiled = _open(path)
    compiled.ddnerf_digest.restype = ctypes.c_char_p
    if compiled.ddnerf_digest().decode() != build.digest():
        raise Unavailable(f"{path.name} was built from other sources. {build.REMEDY}")
    try:
        handler = jax.ffi.pycapsule(compiled.ddnerf_call)
        jax.ffi.register_ffi_target(library.target, handler, platform="cpu")
    except RuntimeError as error:
        raise Unavailable(f"This jaxlib refuses {path.name} ({error}). {build.REMEDY}") from error
    return library


def chosen() -> Library:
    """The library that `DDNERF_KERNELS` asks for. Raises `Unavailable` if there is none."""
    choice, choices = os.environ.get(SWITCH) or "auto", ("auto", "jax", *build.VARIANTS)
    if choice not in choices:
        raise UserError(f"{SWITCH} is '{choice}'. Set it to one of: {', '.join(choices)}.")
    if choice == "jax":
        raise Unavailable(f"{SWITCH} is 'jax'. Unset it to use the native kernels.")
    if jax.config.values["jax_enable_x64"]:
        raise Unavailable("The native kernels are float32 only. Turn off jax_enable_x64.")
    runnable = supported()
    if choice not in ("auto", *runnable):
        raise UserError(f"{SWITCH} is '{choice}', which this processor lacks. Set it to 'auto'.")
    if choice == "auto":
        choice = next(name for name in runnable if (folder() / build.file_name(name)).is_file())
    return _load(folder() / build.file_name(choice), choice)
