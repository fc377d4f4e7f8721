"""The user's modules that a run needs, and which of them its `config.gin` may import.

A run may come from anyone, and to import is to run code. So a run gets only modules that the user
has installed or put on PYTHONPATH.
"""

import hashlib
import importlib
import importlib.util
import sys
from collections.abc import Iterable
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

_ALWAYS_THERE = ("ddnerf_jax", "jax", "jaxlib", "flax")


def is_run(folder: Path) -> bool:
    """Whether a folder is a run, or what is left of one."""
    others = ("run.json", "checkpoints")
    return (folder / "config.gin").exists() and any((folder / name).exists() for name in others)


def modules_of(things: Iterable[Any]) -> set[str]:
    """The names by which another process imports these classes and functions, if it must."""
    names = (getattr(thing, "__module__", None) or "" for thing in things)
    names = (_script_name() if name == "__main__" else name for name in names)
    return {
        name
        for name in names
        if all(map(str.isidentifier, name.split("."))) and name.split(".")[0] not in _ALWAYS_THERE
    }


def source_digest(name: str) -> str:
    """A hash of an imported module's file. It is empty if there is none."""
    file = getattr(_imported(name), "__file__", None)
    return (
        hashlib.sha256(Path(file).read_bytes()).hexdigest() if file and Path(file).is_file() else ""
    )


def import_for_run(name: str) -> bool:
    """Imports a module that a run names, if that is allowed. False if it is not there."""
    if _imported(name) is None and _is_installed(name):
        importlib.import_module(name)
    return _imported(name) is not None


def _script_name() -> str:
    main = sys.modules["__main__"]
    spec = getattr(main, "__spec__", None)
    return spec.name if spec else Path(getattr(main, "__file__", "")).stem


def _imported(name: str) -> Any:
    return sys.modules.get(name) or (sys.modules["__main__"] if name == _script_name() else None)


def _is_installed(name: str) -> bool:
    """Whether importing `name` runs only files that the user put on the path. This runs none."""
    top, *inner = parts = name.split(".")
    if top in sys.stdlib_module_names or "__main__" in parts:  # Importing some starts a program.
        return False
    spec, actual = _find_installed(top), importlib.util.find_spec(top)
    if spec is None or actual is None or spec.origin != actual.origin:
        return False
    for part in inner:
        folders = list(spec.submodule_search_locations or ())
        child = PathFinder.find_spec(part, folders)
        if _lies_in_a_run(spec) or child is None or not child.has_location:
            return False
        spec = child
    return not _lies_in_a_run(spec)


def _find_installed(top: str) -> ModuleSpec | None:
    # Python itself puts the current folder, or the script's, first.
    path = [entry for entry in sys.path[not sys.flags.safe_path :] if entry]
    found = (each.find_spec(top, path if each is PathFinder else None) for each in sys.meta_path)
    # Any folder passes for a package without a file, so that shows no intent.
    return next((spec for spec in found if spec and spec.has_location), None)


def _lies_in_a_run(spec: ModuleSpec) -> bool:
    file = Path(spec.origin or "").absolute()
    return any(map(is_run, [*file.parents, *file.resolve().parents]))
