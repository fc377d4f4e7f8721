"""Takes poses from nerfstudio's normalised frame, in which its viewer saves paths, to a scene's.

nerfstudio moves the poses of `transforms.json` by a rigid M and scales them by s. It then saves
M · `applied_transform` and s · `applied_scale`, which lead from the frame that COLMAP found.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ddnerf_jax.data.formats import values
from ddnerf_jax.data.layouts import nerfstudio
from ddnerf_jax.errors import UserError
from ddnerf_jax.text import read_json

# What nerfstudio assumes for a converted COLMAP model whose transforms.json does not say.
_OLD_APPLIED_TRANSFORM = [[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, -1, 0]]


class Dataparser(NamedTuple):
    """A point p of nerfstudio's is at `matrix · (p / scale, 1)` in the scene's frame."""

    matrix: np.ndarray  # [3, 4]
    scale: float

    def undo(self, poses: np.ndarray) -> np.ndarray:
        """nerfstudio's poses `[n, 3, 4]` in the scene's frame."""
        poses = self.matrix[:, :3] @ (poses / [1, 1, 1, self.scale])
        poses[..., 3] += self.matrix[:, 3]
        return poses


def read_dataparser(file: Path, layout: str, folder: Path | None) -> Dataparser:
    """A `dataparser_transforms.json` that nerfstudio wrote for the scene in `folder`."""
    document = read_json(file)
    if not isinstance(document, dict) or not {"transform", "scale"} <= document.keys():
        raise UserError(
            f'{file} has no "transform" and "scale". Give the dataparser_transforms.json that '
            "lies beside the nerfstudio run's config.yml."
        )
    matrix = np.linalg.inv(_square(document["transform"], f"{file}: transform"))
    scale = _scale(document["scale"], f"{file}: scale")
    if layout == "nerfstudio" and folder is not None:
        scene = read_json(source := folder / nerfstudio.MARK)
        assumed = _OLD_APPLIED_TRANSFORM if (folder / "colmap/sparse/0").exists() else np.eye(4)
        applied = scene.get("applied_transform") or assumed
        matrix = _square(applied, f"{source}: applied_transform") @ matrix
        scale /= _scale(scene.get("applied_scale", 1), f"{source}: applied_scale")
    return Dataparser(matrix[:3], scale)


def _square(value: Any, where: str) -> np.ndarray:
    return np.vstack([values.pose(value, where), [0, 0, 0, 1]])


def _scale(value: Any, where: str) -> float:
    if (scale := values.number(value, where)) <= 0:
        raise UserError(f"{where} is {scale:g}. It should be above 0: export the file again.")
    return scale
