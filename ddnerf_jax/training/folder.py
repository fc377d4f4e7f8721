"""A run's folder: its record of the scene, and its configuration."""

import contextlib
import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ddnerf_jax.cameras.paths import Rig
from ddnerf_jax.cameras.space import Space
from ddnerf_jax.errors import UserError
from ddnerf_jax.settings import Settings, load_settings
from ddnerf_jax.settings.reading import GinFiles
from ddnerf_jax.settings.statements import find_file, shipped_files
from ddnerf_jax.text import read_json
from ddnerf_jax.training import storage
from ddnerf_jax.training.claims import check_unclaimed, is_live, locked  # noqa: F401

_FIXED = (
    "MLP.net_", "MLP.skip_layer", "Config.model", "Config.field", "Grid.encoding", "Grid.sizes",
    "Grid.channels", "Grid.hash_rows", "Grid.net_width", "Grid.proposal_size", "Grid.radius",
    "Grid.reach", "Grid.margin", "Grid.unbounded_", "Grid.proposal_gain", "Model.log_spacing",
    "Model.min_deg_point", "Model.max_deg_point", "Model.use_viewdirs", "Model.deg_view",
    "Model.contract", "Config.scene_kind", "Config.ndc", "Config.spherify", "Config.llffhold",
    "Config.near", "Config.far", "Config.use_scene_bounds", "Model.use_encoding",
    "Model.outer_deg_point", "Model.huge_last_delta", "TimeInput.", "Deformation.", "Motion.",
)  # fmt: skip
"""How the keys begin that give a run's parameters their meaning, and so can never change."""
_FIXED_IN_TRAINING = (*_FIXED, "Config.factor", "Config.white_bkgd")
_RETUNED = ("fast", "dnerf", "dynamic", "decoupled")
"""The shipped files that gave another model in an earlier release."""


class Record(NamedTuple):
    """What a run knows of its scene: enough to render without it."""

    data_dir: Path
    fingerprint: str
    space: Space
    rig: Rig


def write(train_dir: Path, record: Record, settings: Settings) -> None:
    """Writes `run.json` and `config.gin`."""
    data_dir = record.data_dir.resolve()
    stored = {
        "format_version": storage.FORMAT_VERSION,
        "data_dir": str(data_dir),
        "fingerprint": record.fingerprint,
        "space": record.space.to_json(),
        "rig": record.rig.to_json(),
    }
    with contextlib.suppress(ValueError):  # Windows has no path from one drive to another.
        stored["data_dir_from_run"] = Path(
            os.path.relpath(data_dir, train_dir.resolve())
        ).as_posix()
    storage.write_json(train_dir / "run.json", stored)
    storage.write_text(train_dir / "config.gin", settings.to_gin())


def read_record(train_dir: Path) -> Record:
    """Reads `run.json`. A scene that was moved together with the run is found again."""
    path = train_dir / "run.json"
    if not path.is_file():
        raise UserError(
            f"{path} is missing. Restore it, or to start afresh delete the folder {train_dir}."
        )
    stored = read_json(path)
    try:
        storage.check_version(stored["format_version"], path)
        data_dir = Path(stored["data_dir"])
        moved = train_dir / stored.get("data_dir_from_run", data_dir)
        data_dir = moved if moved.exists() and not data_dir.exists() else data_dir
        space, rig = Space.from_json(stored["space"]), Rig.from_json(stored["rig"])
        return Record(data_dir, stored["fingerprint"], space, rig)
    except (KeyError, TypeError, ValueError) as error:
        raise UserError(f"{path} is damaged ({error!r}). Restore it from a copy.") from error


def read_settings(
    train_dir: Path, gin_files: GinFiles, gin_params: Sequence[str], training: bool
) -> tuple[Settings, list[str]]:
    """The run's settings with the overrides applied, and a line for each that changed."""
    path = train_dir / "config.gin"
    if not path.is_file():
        raise UserError(f"{path} is missing. Restore it, or give the --train_dir of another run.")
    settings = load_settings([path, *gin_files], gin_params)
    changes = load_settings([path]).differences(settings)
    fixed = _FIXED_IN_TRAINING if training else _FIXED
    if clashes := [line for key, line in changes.items() if key.split("/")[-1].startswith(fixed)]:
        # The command that began a run must go on working, though a file it names has changed.
        retuned = [shipped_files()[name] for name in _RETUNED]
        named = [i for i, file in enumerate(gin_files) if find_file(file).resolve() in retuned]
        if named and "Config.field" not in changes:
            settings, lines = read_settings(
                train_dir, gin_files[named[-1] + 1 :], gin_params, training
            )
            warning = (
                f"{gin_files[named[-1]]} gives another model than the one in {train_dir}. The run "
                "keeps its own settings; for the file's, train into a new --train_dir."
            )
            return dataclasses.replace(settings, warnings=(warning, *settings.warnings)), lines
        raise UserError(
            f"{train_dir} was trained with another model or scene:\n  "
            + "\n  ".join(clashes)
            + "\nLeave those bindings out, or train into a new --train_dir."
        )
    return settings, list(changes.values())
