"""NeRF's synthetic scenes: one `transforms_<split>.json` for each split."""

from pathlib import Path

from ddnerf_jax.data.formats import transforms
from ddnerf_jax.data.formats.capture import SPLITS, Capture
from ddnerf_jax.text import read_json

MARK = "transforms_train.json"


def matches(folder: Path) -> bool:
    return (folder / MARK).is_file()


def read(folder: Path) -> Capture:
    files = {split: folder / f"transforms_{split}.json" for split in SPLITS}
    documents = {file: (read_json(file), split) for split, file in files.items() if file.exists()}
    return transforms.read_files("blender", documents, "transforms_*.json")
