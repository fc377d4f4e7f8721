"""Modules that held a public class in a release, and where that class is now."""

import importlib
import sys

_MOVED = {
    "ddnerf_jax.models.sampling": "ddnerf_jax.model_keys",
    "ddnerf_jax.models.ddnerf": "ddnerf_jax.models.presets",
    "ddnerf_jax.models.mipnerf": "ddnerf_jax.models.presets",
}


def keep_old_paths(package: str) -> None:
    """Lets the modules that have left `package` be imported from it still."""
    for old, new in _MOVED.items():
        if old.rpartition(".")[0] == package:
            sys.modules[old] = importlib.import_module(new)
