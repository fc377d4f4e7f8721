"""Compiles the kernels, once for each instruction set.

setup.py runs this file before the package can be imported, so it uses only the standard library.
"""

import hashlib
import importlib.util
import os
import platform
import shlex
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

FOLDER = Path(__file__).resolve().parent

VARIANTS = {
    "avx512": ("-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl", "-mfma"),
    "avx2": ("-mavx2", "-mfma"),
    "portable": (),
}
"""The compiler's flags for each instruction set, fastest first."""

FLAGS = (
    *("-std=c++17", "-O3", "-fno-math-errno", "-ffp-contract=fast", "-Wall", "-Wextra"),
    *("-pthread", "-fvisibility=hidden", "-fno-strict-aliasing"),
)

_NO_WINDOWS = "The kernels do not build on Windows itself. Install and run ddnerf_jax under WSL."
REMEDY = "With a C++ compiler installed, run: python -m ddnerf_jax.kernels"
if platform.system() == "Windows":
    REMEDY = _NO_WINDOWS


class BuildError(Exception):
    """A library could not be compiled."""


def variants() -> list[str]:
    """The variants that can be compiled for this kind of processor."""
    return list(VARIANTS) if platform.machine().lower() in ("x86_64", "amd64") else ["portable"]


def file_name(variant: str) -> str:
    """The library's name. Its second dot keeps Python from taking it for a module."""
    return f"libkernels.{variant}.so"


def sources() -> list[Path]:
    """The C++ files."""
    return sorted(path for path in (FOLDER / "cpp").glob("*") if path.suffix in (".h", ".cc"))


def digest() -> str:
    """A fingerprint of the sources. Each library holds the one that it was built from."""
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources())).hexdigest()


def _own_runtime(compiler: list[str]) -> list[str]:
    """Flags that put the C++ runtime inside the library, if the compiler has a copy for that.

    A conda environment loads its own runtime first, which is often older than the compiler's.
    """
    try:
        found = subprocess.check_output([*compiler, "-print-file-name=libstdc++.a"], text=True)
    except (OSError, subprocess.CalledProcessError):
        return []
    has_copy = platform.system() == "Linux" and os.path.isabs(found.strip())
    return ["-static-libstdc++", "-Wl,--exclude-libs,ALL"] if has_copy else []


def compile_library(variant: str, folder: Path, flags: Sequence[str] = ()) -> None:
    """Compiles with `$CXX`. The library appears at once, so running programs are not disturbed."""
    if platform.system() == "Windows":
        raise BuildError(_NO_WINDOWS)
    jaxlib = importlib.util.find_spec("jaxlib")
    if jaxlib is None or jaxlib.origin is None:
        raise BuildError("The kernels need the headers of jaxlib. Install it first.")
    compiler = shlex.split(os.environ.get("CXX") or "c++")
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as scratch:
        built = Path(scratch, file_name(variant))
        command = [
            *(*compiler, *FLAGS, *VARIANTS[variant], *flags, f'-DSOURCE_DIGEST="{digest()}"'),
            *("-shared", "-fPIC", *_own_runtime(compiler)),
            *("-isystem", str(Path(jaxlib.origin).with_name("include"))),
            *(str(FOLDER / "cpp" / "library.cc"), "-o", str(built)),
        ]
        try:
            subprocess.run(command, check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            raise BuildError(
                f"'{compiler[0]}' could not compile the {variant} kernels. "
                "Install GCC or Clang, or name one in CXX."
            ) from error
        built.replace(folder / built.name)
