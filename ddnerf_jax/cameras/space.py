"""The frame that a model works in, and the way back to the user's."""

import dataclasses
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ddnerf_jax.cameras.camera import Cameras
from ddnerf_jax.cameras.lenses import camera_directions
from ddnerf_jax.cameras.ndc import t_from_ndc

Kind = Literal["bounded", "forward_facing", "unbounded"]

_CHUNK = 8192


@dataclasses.dataclass(frozen=True)
class Space:
    """A point p of the user's lies at `scale · rotation · (p - centre)` in the normalised frame."""

    kind: Kind
    near: float  # In the rays' t, as is far: 0 and 1 under NDC.
    far: float
    ndc: tuple[float, float] | None = None  # (-2f/W, -2f/H)
    rotation: tuple[tuple[float, ...], ...] = ((1.0, 0.0, 0.0), (0.0, 1.0, 0.0), (0.0, 0.0, 1.0))
    centre: tuple[float, ...] = (0.0, 0.0, 0.0)
    scale: float = 1.0
    times: tuple[float, float] | None = None  # The user's times that become 0 and 1.
    metric: bool = False  # Whether the user's unit is known to be the metre.
    up: tuple[float, ...] | None = None  # Normalised. Only where the kind's own is known to be off.

    @property
    def vertical(self) -> np.ndarray:
        """Up in the normalised frame: +z, or if forward-facing +y unless it is known better."""
        return np.array(
            self.up or ((0, 1, 0) if self.kind == "forward_facing" else (0, 0, 1)), float
        )

    def points_from_user(self, points: ArrayLike) -> np.ndarray:
        """The user's points `[..., 3]` in the normalised frame, before any NDC."""
        return self.scale * (np.asarray(points, float) - self.centre) @ np.array(self.rotation).T

    def points_to_user(self, points: ArrayLike) -> np.ndarray:
        """The inverse of `points_from_user`."""
        return np.asarray(points, float) @ np.array(self.rotation) / self.scale + self.centre

    def cameras_from_user(self, cameras: Cameras) -> Cameras:
        """The user's cameras in the normalised frame, where float32 is enough."""
        axes = np.array(self.rotation) @ cameras.camtoworld[..., :3]
        positions = self.points_from_user(cameras.camtoworld[..., 3])
        poses = np.concatenate([axes, positions[..., None]], axis=-1)
        time = cameras.time
        if time is not None and self.times is not None:
            time = (np.asarray(time, float) - self.times[0]) / np.ptp(self.times)
        return cameras._replace(camtoworld=poses, time=time).astype(np.float32)

    def cameras_to_user(self, cameras: Cameras) -> Cameras:
        """Normalised cameras in the user's frame, in float64: it may be far from its origin."""
        axes = np.array(self.rotation).T @ np.asarray(cameras.camtoworld[..., :3])
        positions = self.points_to_user(cameras.camtoworld[..., 3])
        poses = np.concatenate([axes, positions[..., None]], axis=-1)
        time = cameras.time
        if time is not None and self.times is not None:
            time = self.times[0] + np.asarray(time, float) * np.ptp(self.times)
        return cameras._replace(camtoworld=poses, time=time).astype(np.float64)

    def to_user_distance(self, distance: ArrayLike, camera: Cameras) -> np.ndarray:
        """One normalised camera's map of t, `[H, W]`, in the user's units and always finite.

        That is depth along the axis for a perspective camera, and range for the others.
        """
        t = np.nan_to_num(np.asarray(distance, float), nan=self.far, posinf=self.far, neginf=0)
        if self.ndc is not None:
            directions = _all_directions(camera, *t.shape)
            row = np.asarray(camera.camtoworld[0, 2], float)
            t = t_from_ndc(t, row[3], directions @ row[:3])
        return (t / self.scale).astype(np.float32)

    def to_json(self) -> dict[str, Any]:
        """Plain values, which `from_json` reads."""
        record = dataclasses.asdict(self)
        return {k: v for k, v in record.items() if v or k not in ("times", "metric", "up")}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Space":
        """The space that `to_json` wrote."""
        return cls(**{name: frozen(value) for name, value in record.items()})


def _all_directions(camera: Cameras, height: int, width: int) -> np.ndarray:
    """Each pixel's direction, in chunks of one size so that no image's size is compiled."""
    count = height * width
    pixels = np.resize(np.arange(count), (-(-count // _CHUNK), _CHUNK))
    y, x = np.array(np.divmod(pixels, width), np.float32) + 0.5
    chunks = [camera_directions(camera, 0, *chunk) for chunk in zip(x, y, strict=True)]
    return np.concatenate(chunks)[:count].reshape(height, width, 3)


def frozen(value: Any) -> Any:
    """`value` with its arrays and lists as tuples of Python numbers, which can be hashed."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value
