"""Turning a checkpoint of mip-NeRF's own program into a run."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import serialization

from ddnerf_jax import console
from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs.run import PathLike, Run
from ddnerf_jax.jobs.train import prepare_new
from ddnerf_jax.models.mipnerf import MipNerf
from ddnerf_jax.models.mipnerf_import import params_from_mipnerf
from ddnerf_jax.settings.reading import GinFiles
from ddnerf_jax.training import checkpoints, folder
from ddnerf_jax.training.loop import progress_at
from ddnerf_jax.training.state import fresh_state


def import_mipnerf(
    checkpoint: PathLike,
    data_dir: PathLike,
    train_dir: PathLike,
    gin_files: GinFiles = (),
    gin_params: Sequence[str] = (),
) -> Run:
    """Makes a run from a `checkpoint_<step>` file, or the newest in a folder.

    Give the scene and the Gin files that it was trained with. Adam starts afresh.
    """
    source, path = _find(Path(checkpoint).expanduser()), Path(train_dir).expanduser()
    layers, step = _read(source)
    if checkpoints.steps(path):
        raise UserError(f"{path} already holds a run. Choose a new --train_dir.")
    bindings = ["Config.model = 'mipnerf'", *gin_params]
    settings, scene, record = prepare_new(data_dir, path, gin_files, bindings)
    if not isinstance(settings.method, MipNerf):
        raise UserError(f"{source} is a mip-NeRF. Leave Config.model out.")
    console.warn_all([*settings.warnings, *scene.warnings])
    state = jax.tree.map(np.asarray, fresh_state(params_from_mipnerf(layers, settings.method)))
    imported = checkpoints.Checkpoint(state, step, progress_at(settings.config, step, 0.0), 0.0)
    with folder.locked(path):
        folder.write(path, record, settings)
        checkpoints.save(path, imported, settings.config.keep_checkpoints)
    console.say(f"Imported step {step} of {source} into {path}")
    return Run(path, settings, record, imported)


def _find(path: Path) -> Path:
    if path.is_file():
        return path
    found = [
        file for file in path.glob("checkpoint_*") if re.fullmatch(r"checkpoint_\d+", file.name)
    ]
    if not found:
        raise UserError(f"{path} has no checkpoint_<step> file. Give --checkpoint mip-NeRF's file.")
    return max(found, key=lambda file: int(file.name.partition("_")[2]))


def _read(path: Path) -> tuple[dict[str, Any], int]:
    try:
        optimizer = serialization.msgpack_restore(path.read_bytes())["optimizer"]
        return dict(optimizer["target"]["params"]["MLP_0"]), int(optimizer["state"]["step"])
    except (ValueError, KeyError, TypeError, IndexError) as error:
        raise UserError(
            f"{path} is not a whole mip-NeRF checkpoint ({error!r}). Give a Flax msgpack file with "
            "optimizer/target/params/MLP_0 and optimizer/state/step."
        ) from error
