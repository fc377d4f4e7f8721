"""Modules that a release had, and where each is now."""

import importlib
import importlib.abc
import importlib.machinery
import sys
from types import ModuleType
from typing import Any


def _moved(old: str, new: str, names: str) -> dict[str, str]:
    return {f"{old}.{name}": f"{new}.{name}" for name in names.split()}


MOVED = {
    "jobs.capture_stages": "jobs.capture.stages",
    "models.sampling": "model_keys",
    "models.ddnerf": "models.presets",
    "models.mipnerf": "models.presets",
    **_moved("training", "store", "arrays checkpoints claims events folder storage"),
    **_moved("training", "machine", "cluster devices dispatch process watchdog"),
    **_moved("data", "data.drawing", "batches depth_hints detail error_map"),
    **_moved("data", "data.formats", "arrays camera_paths capture colmap_model dataparser files"),
    **_moved("data", "data.formats", "intrinsics transforms transforms_keys values"),
    **_moved("data", "data.frame", "framing points strays survey"),
    **_moved("data", "data.pixels", "backdrop color images masks parallel photos stored_pixels"),
}


class _OldPaths(importlib.abc.MetaPathFinder, importlib.abc.Loader):
    """Imports a module's new path when asked for its old one."""

    def find_spec(self, name: str, *_: Any, **__: Any) -> importlib.machinery.ModuleSpec | None:
        package, _dot, path = name.partition(".")
        ours = package == "ddnerf_jax" and path in MOVED
        return importlib.machinery.ModuleSpec(name, self) if ours else None

    def exec_module(self, module: ModuleType) -> None:
        new = MOVED[module.__name__.partition(".")[2]]
        sys.modules[module.__name__] = importlib.import_module(f"ddnerf_jax.{new}")


def keep_old_paths() -> None:
    """Lets each module that has moved be imported from where it was."""
    sys.meta_path.append(_OldPaths())
