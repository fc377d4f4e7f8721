"""NeRF's synthetic scenes: one `transforms_<split>.json` for each split."""

from pathlib import Path

from ddnerf_jax.data import transforms
from ddnerf_jax.data.capture import SPLITS, Capture, skipped
from ddnerf_jax.text import read_json

MARK = "transforms_train.json"


def matches(folder: Path) -> bool:
    return (folder / MARK).is_file()


def read(folder: Path) -> Capture:
    frames, missing = [], []
    for split in SPLITS:
        if (file := folder / f"transforms_{split}.json").exists():
            found, absent = transforms.read_frames(read_json(file), file, split)
            frames += found
            missing += absent
    warnings = skipped(missing, folder / "transforms_*.json")
    return Capture("blender", folder / MARK, frames, warnings)
