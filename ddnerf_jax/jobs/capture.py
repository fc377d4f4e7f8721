"""From a video or a folder of photos to a scene, a run and all that is made from it."""

import dataclasses
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ddnerf_jax import console
from ddnerf_jax.data.formats.files import list_folder
from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs import prepare
from ddnerf_jax.jobs.capture_stages import STAGES, Request, Stage
from ddnerf_jax.jobs.run import PathLike
from ddnerf_jax.settings import load_settings
from ddnerf_jax.store import storage
from ddnerf_jax.text import read_json

DEFAULT_MINUTES = 10.0

_RECORD = "capture.json"
_MOST_MINUTES = 10**6


@dataclasses.dataclass
class _Record:
    """What a later attempt needs in order to resume. It also marks the folder as ours."""

    input: str  # The fingerprint of the video or the photos.
    minutes: float = DEFAULT_MINUTES
    frames: int | None = None
    gin_files: Sequence[str] = ()
    gin_params: Sequence[str] = ()
    seconds: dict[str, float] = dataclasses.field(default_factory=dict)  # Spent in each stage.
    finished: list[str] = dataclasses.field(default_factory=list)


def capture(
    source: PathLike,
    output_dir: PathLike,
    minutes: float | None = None,
    frames: int | None = None,
    gin_files: Sequence[PathLike] = (),
    gin_params: Sequence[str] = (),
) -> dict[str, Path]:
    """Runs each stage that `output_dir` lacks, and returns the stages' outputs by name.

    `minutes` is the budget for all stages and all attempts together. `frames` is as in `prepare`,
    and the Gin arguments as in `train`. An argument left out keeps its last attempt's value.
    """
    source, out = Path(source).expanduser(), Path(output_dir).expanduser()
    if minutes is not None and not 0 < minutes <= _MOST_MINUTES:
        raise UserError(f"minutes (--minutes) is {minutes:g}. Set it above 0, to {_MOST_MINUTES}.")
    record = _open_record(source, out, frames)
    record.minutes = minutes or record.minutes
    record.gin_files = [str(file) for file in gin_files] or record.gin_files
    record.gin_params = list(gin_params) or record.gin_params
    if "train" not in record.finished:  # A mistyped key must not wait for the posing to end.
        load_settings(record.gin_files or ["fast"], record.gin_params)
    request = Request(source, out, record.frames, record.gin_files, record.gin_params)

    with storage.explain_failure(out):
        out.mkdir(parents=True, exist_ok=True)
    for number, stage in enumerate(STAGES, 1):
        heading = f"[{number}/{len(STAGES)}] {stage.title}"
        if stage.name in record.finished and (out / stage.output).exists():
            console.say(f"{heading}: done already")
        else:
            left = max(record.minutes - sum(record.seconds.values()) / 60, 0)
            console.say(f"{heading} ({left:.1f} of {record.minutes:g} minutes left)")
            _run_stage(stage, request, record)

    outputs = {stage.name: out / stage.output for stage in STAGES if (out / stage.output).exists()}
    console.say(f"Finished in {sum(record.seconds.values()) / 60:.1f} minutes:")
    for path in outputs.values():
        console.say(f"  {path}")
    return outputs


def allowance(stage: Stage, budget: float, spent: dict[str, float]) -> float:
    """The seconds for `stage`: what the others have left, less the reserves of those to come.

    It gets at least half of its own reserve, so that slow posing still ends in a result.
    """
    later = STAGES[STAGES.index(stage) + 1 :]
    others = sum(seconds for name, seconds in spent.items() if name != stage.name)
    left = budget - others - sum(s.reserve(budget) for s in later if s.name not in spent)
    return max(left, stage.reserve(budget) / 2)


def _run_stage(stage: Stage, request: Request, record: _Record) -> None:
    def save() -> None:
        storage.write_json(request.folder / _RECORD, dataclasses.asdict(record))

    if stage.name in record.finished:  # Its output was removed, so it starts afresh.
        record.finished.remove(stage.name)
        record.seconds.pop(stage.name, None)
    save()
    start = time.monotonic()
    try:
        stage.run(request, allowance(stage, 60 * record.minutes, record.seconds))
        record.finished.append(stage.name)
    finally:
        spent = record.seconds.get(stage.name, 0) + time.monotonic() - start
        record.seconds[stage.name] = round(spent, 1)
        save()


def _open_record(source: Path, out: Path, frames: int | None) -> _Record:
    """The folder's record, or a new one. Nothing is written until these checks have passed."""
    argument = "output_dir (--output_dir)"
    photos = prepare.check_request(source, out, frames, argument)
    fresh = _Record(prepare.fingerprint(photos or [source]), frames=frames)
    if not (out / _RECORD).is_file():
        if out.is_file() or list_folder(out):
            raise UserError(f"{out} exists and is not an empty folder. Choose a new {argument}.")
        return fresh
    record = _read_record(out / _RECORD)
    if (record.input, frames or record.frames) == (fresh.input, record.frames):
        return record
    if record.finished:
        raise UserError(
            f"{out} holds a capture of another input, or of another number of frames. "
            f"Choose a new {argument}, or remove that folder."
        )
    return fresh


def _read_record(file: Path) -> _Record:
    values: Any = read_json(file)
    try:
        record = _Record(**values)
        record.minutes, record.finished = float(record.minutes), list(record.finished)
        record.seconds = {name: float(value) for name, value in dict(record.seconds).items()}
    except (TypeError, ValueError):
        raise UserError(
            f"{file} is not the record of a capture. Choose a new output_dir (--output_dir)."
        ) from None
    return record
