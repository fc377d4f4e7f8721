"""The record of a set of cameras."""

import enum
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

# Radial terms in r², r⁴, r⁶ and r⁸; tangential terms; a rational model's denominator.
DISTORTION = ("k1", "k2", "k3", "k4", "p1", "p2", "d1", "d2", "d3")


class Lens(enum.IntEnum):
    """How an undistorted image point becomes a direction."""

    PERSPECTIVE = 0
    FISHEYE = 1
    EQUIRECTANGULAR = 2


class _Optics(NamedTuple):
    camtoworld: np.ndarray  # [n, 3, 4]
    intrinsics: np.ndarray  # [n, 4]: fx, fy, cx, cy, in pixels.
    distortion: np.ndarray  # [n, 9], in the order of DISTORTION.
    size: np.ndarray  # [n, 2]: width, height.
    lens: np.ndarray  # [n], values of Lens.


class Cameras(_Optics):
    """n cameras. The fields are NumPy arrays on the host, and may be traced under `jit`.

    `time` is an attribute and a leaf of the pytree, but not an item of the tuple, so that cameras
    unpack into the same five arrays whether or not their scene moves.
    """

    time: np.ndarray | None = None  # [n]. Normalised, the training frames run from 0 to 1.

    def __new__(
        cls,
        camtoworld: np.ndarray,
        intrinsics: np.ndarray,
        distortion: np.ndarray,
        size: np.ndarray,
        lens: np.ndarray,
        time: np.ndarray | None = None,
    ) -> "Cameras":
        cameras = tuple.__new__(cls, (camtoworld, intrinsics, distortion, size, lens))
        cameras.time = time
        return cameras

    def _replace(self, **changes: Any) -> "Cameras":  # type: ignore[override]
        time = changes.pop("time", self.time)
        return Cameras(*super()._replace(**changes), time=time)

    __replace__ = _replace  # type: ignore[assignment]

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of cameras."""
        return len(self.camtoworld)

    def take(self, indices: ArrayLike | slice) -> "Cameras":
        """The cameras at `indices`. One index gives a set of one."""
        if not isinstance(indices, slice):
            indices = np.atleast_1d(np.asarray(indices, int))
        return jax.tree.map(lambda field: field[indices], self)

    def at_time(self, time: ArrayLike | None) -> "Cameras":
        """The same cameras at one time, at a time each, or at none."""
        if time is None:
            return self._replace(time=None)
        precision = np.result_type(self.camtoworld.dtype, np.float32)
        return self._replace(time=np.full(self.count, time, precision))

    def resized(self, width: ArrayLike, height: ArrayLike) -> "Cameras":
        """The same views at another size.

        An image of another shape keeps its vertical field of view, and shows more or less at
        the sides. A panorama always shows everything.
        """
        size = np.empty_like(self.size)
        size[:, 0], size[:, 1] = width, height
        ratio = size / self.size
        whole = same_shape(size, self.size) | (self.lens == Lens.EQUIRECTANGULAR)
        ratio = np.where(whole[:, None], ratio, ratio[:, 1:])
        intrinsics = self.intrinsics * np.tile(ratio, 2)
        intrinsics[:, 2:] += (size - ratio * self.size) / 2
        return self._replace(intrinsics=intrinsics.astype(self.intrinsics.dtype), size=size)

    def stretched(self, size: ArrayLike) -> "Cameras":
        """Exactly the same fields of view, in images of `size`, whose pixels may not be square."""
        size = np.broadcast_to(size, self.size.shape).astype(self.size.dtype)
        intrinsics = self.intrinsics * np.tile(size / self.size, 2)
        return self._replace(intrinsics=intrinsics.astype(self.intrinsics.dtype), size=size)

    def shrunk(self, scale: float) -> "Cameras":
        """`stretched` to about `scale` times the size, but never enlarged, and in float32."""
        return self.stretched(np.rint(self.size * min(scale, 1)).clip(1)).astype(np.float32)

    def astype(self, dtype: type) -> "Cameras":
        """The same cameras with their real numbers in another precision."""
        return self._replace(
            camtoworld=np.asarray(self.camtoworld, dtype),
            intrinsics=np.asarray(self.intrinsics, dtype),
            distortion=np.asarray(self.distortion, dtype),
            time=None if self.time is None else np.asarray(self.time, dtype),
        )

    def to_json(self) -> dict[str, Any]:
        """Plain lists, which `from_json` reads."""
        fields = self._asdict() | ({} if self.time is None else {"time": self.time})
        return {name: np.asarray(field).tolist() for name, field in fields.items()}

    @classmethod
    def from_json(cls, record: dict[str, Any]) -> "Cameras":
        """The cameras that `to_json` wrote, in float32."""
        return make_cameras(**record).astype(np.float32)


jax.tree_util.register_pytree_with_keys(
    Cameras,
    lambda cameras: (
        [(jax.tree_util.GetAttrKey(n), getattr(cameras, n)) for n in (*Cameras._fields, "time")],
        None,
    ),
    lambda _, fields: Cameras(*fields),
)


def make_cameras(
    camtoworld: ArrayLike,
    intrinsics: ArrayLike,
    size: ArrayLike,
    distortion: ArrayLike = 0.0,
    lens: ArrayLike = Lens.PERSPECTIVE,
    time: ArrayLike | None = None,
) -> Cameras:
    """Cameras in float64 from one pose or many, 3×4 or 4×4. The other values may be shared."""
    poses = np.array(camtoworld, float)[..., :3, :].reshape(-1, 3, 4)

    def each(value: ArrayLike, dtype: type, *shape: int) -> np.ndarray:
        full: np.ndarray = np.empty((len(poses), *shape), dtype)
        full[...] = value
        return full

    return Cameras(
        camtoworld=poses,
        intrinsics=each(intrinsics, float, 4),
        distortion=each(distortion, float, len(DISTORTION)),
        size=each(size, np.int32, 2),
        lens=each(lens, np.int32),
    ).at_time(time)


def make_panoramas(camtoworld: ArrayLike, width: int, height: int) -> Cameras:
    """Equirectangular cameras that see 360° across and 180° from top to bottom."""
    intrinsics = (width / (2 * np.pi), height / np.pi, width / 2, height / 2)
    return make_cameras(camtoworld, intrinsics, (width, height), lens=Lens.EQUIRECTANGULAR)


def join_cameras(sets: Sequence[Cameras]) -> Cameras:
    """One set holding all the cameras of `sets`, in order. It has times if they all do."""
    times = [cameras.time for cameras in sets if cameras.time is not None]
    joined = Cameras(*(np.concatenate(fields) for fields in zip(*sets, strict=True)))
    return joined._replace(time=np.concatenate(times) if len(times) == len(sets) else None)


def same_shape(a: ArrayLike, b: ArrayLike) -> np.ndarray:
    """Whether two sizes `[..., 2]` have the same aspect, to a pixel of the smaller one."""
    a, b = np.asarray(a, np.int64), np.asarray(b, np.int64)
    skew = np.abs(a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0])
    return skew <= np.maximum(a.max(-1), b.max(-1))
