"""Orbax checkpoints in `checkpoints/<step>/`, each with a manifest that vouches for it."""

import contextlib
import hashlib
import json
import logging
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import orbax.checkpoint as ocp

from ddnerf_jax import console
from ddnerf_jax.errors import UserError
from ddnerf_jax.models.method import Method
from ddnerf_jax.training import devices, storage
from ddnerf_jax.training.state import State, init_state


class Checkpoint(NamedTuple):
    """A state, as NumPy arrays, and when it was reached."""

    state: State
    step: int
    progress: float  # Where the schedules stood. A render uses the same values.
    seconds: float  # Time spent on the run so far.
    adam_start: int = 0  # The step after which Adam began, if the run was imported without it.


class _Damaged(Exception):
    pass


def steps(train_dir: Path) -> list[int]:
    """The steps that have a checkpoint, oldest first."""
    names = (path.name for path in train_dir.glob("checkpoints/*"))
    return sorted(int(name) for name in names if name.isascii() and name.isdigit())


def save(train_dir: Path, checkpoint: Checkpoint, keep: int) -> None:
    """Writes under a temporary name and renames. Only then do the oldest checkpoints go."""
    root = train_dir / "checkpoints"
    partial, final = root / ".partial", root / str(checkpoint.step)
    manifest = checkpoint._asdict() | {"format_version": storage.FORMAT_VERSION}
    manifest["sha256"] = _digest(manifest.pop("state"))
    with storage.explain_failure(final):
        try:
            shutil.rmtree(partial, ignore_errors=True)
            partial.mkdir(parents=True)
            with _checkpointer() as orbax:
                orbax.save(partial.absolute() / "default", checkpoint.state._asdict())
            storage.write_json(partial / "manifest.json", manifest)
            for path in partial.rglob("*"):
                storage.sync(path)
            partial.rename(final)
            storage.sync(root)
        finally:
            shutil.rmtree(partial, ignore_errors=True)
        for step in steps(train_dir)[:-keep]:
            (root / str(step)).rename(partial)  # So that no half-removed checkpoint is ever seen.
            shutil.rmtree(partial)


def load(train_dir: Path, method: Method, step: int | None = None) -> Checkpoint:
    """The checkpoint of `step`, or else the newest one that is whole."""
    found = steps(train_dir)
    if step is not None and step not in found:
        listed = ", ".join(map(str, found)) or "none"
        raise UserError(
            f"{train_dir} has no checkpoint of step {step}. Give --step one of: {listed}."
        )
    shapes = jax.eval_shape(lambda: init_state(method, 0))
    like = jax.tree.map(lambda x: np.empty(x.shape, x.dtype), shapes)
    for candidate in reversed(found) if step is None else [step]:
        folder = train_dir / "checkpoints" / str(candidate)
        try:
            return _read(folder, like)
        except _Damaged as error:
            if step is None and candidate not in steps(
                train_dir
            ):  # A live trainer has replaced it.
                return load(train_dir, method)
            console.warn(f"Skipping the checkpoint {folder}, which is damaged: {error}")
    raise UserError(
        f"{train_dir / 'checkpoints'} has no readable checkpoint"
        f"{'' if step is None else f' of step {step}'}. If config.gin was edited, undo that. "
        "Otherwise restore a copy, or train into a new --train_dir."
    )


def set_aside_after(train_dir: Path, step: int) -> None:
    """Renames the damaged checkpoints past `step`, whose names a resumed run will need."""
    for later in steps(train_dir):
        if later > step:
            folder = train_dir / "checkpoints" / str(later)
            taken = len(list(folder.parent.glob(f"{later}.damaged*")))
            folder.rename(folder.with_name(f"{later}.damaged{taken or ''}"))


def _read(folder: Path, like: State) -> Checkpoint:
    try:
        manifest = json.loads((folder / "manifest.json").read_bytes())
        storage.check_version(manifest["format_version"], folder)
        if manifest["step"] != int(folder.name):
            raise ValueError(f"it says that it is of step {manifest['step']}")
        with _checkpointer() as orbax:
            state = State(**orbax.restore(folder.absolute() / "default", like._asdict()))
        state = jax.tree.map(np.asarray, state)
        if _digest(state) != manifest["sha256"]:
            raise ValueError("its arrays do not match their checksum")
        if jax.tree.map(np.shape, state) != jax.tree.map(np.shape, like):
            raise ValueError("its arrays do not have the shapes that config.gin gives")
        when = manifest["step"], manifest["progress"], manifest["seconds"]
        return Checkpoint(state, *when, manifest.get("adam_start", 0))
    except (UserError, MemoryError):
        raise
    except Exception as error:  # Orbax raises many kinds, plain Exception among them.
        raise _Damaged(str(error).partition("\n")[0][:200] or type(error).__name__) from error


def _digest(state: State) -> str:
    digest = hashlib.sha256()
    for array in jax.tree.leaves(state):
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


@contextlib.contextmanager
def _checkpointer() -> Iterator[ocp.Checkpointer]:
    """Every host holds the whole state, so each reads or writes without the others."""
    host, _ = devices.share()
    alone = ocp.options.MultiprocessingOptions(primary_host=host, active_processes={host})
    handler = ocp.StandardCheckpointHandler(multiprocessing_options=alone)
    with _quietly(), ocp.Checkpointer(handler, multiprocessing_options=alone) as orbax:
        yield orbax


@contextlib.contextmanager
def _quietly() -> Iterator[None]:
    """Orbax's threads print a traceback for each failure, which it then raises as well."""
    logger, report = logging.getLogger("absl"), sys.unraisablehook

    def is_not_error(record: logging.LogRecord) -> bool:
        return record.levelno < logging.ERROR

    def report_others(unraisable: Any) -> None:
        if str(unraisable.exc_value) != "Event loop is closed":
            report(unraisable)

    logger.addFilter(is_not_error)
    sys.unraisablehook = report_others
    try:
        yield
        # After a failure the hook stays: abandoned reads and writes end some time later.
        sys.unraisablehook = report
    finally:
        logger.removeFilter(is_not_error)
