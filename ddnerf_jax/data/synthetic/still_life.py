"""What is in the scene: toys on a round plinth, all within 1.4 of the origin.

Patterns are broad and their edges soft, so that a small network learns them in minutes.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from ddnerf_jax.data.synthetic.shapes import Cube, Cylinder, Scalars, Shape, Sphere, Vectors, length

# From points in a solid's own frame to linear RGB.
Paint = Callable[[Vectors], Vectors]


@dataclasses.dataclass(frozen=True)
class Solid:
    """A painted shape, turned about z by `turn` radians and then moved to `centre`."""

    shape: Shape
    centre: tuple[float, float, float]
    paint: Paint
    gloss: float = 0.15
    turn: float = 0.0

    def local_directions(self, directions: Vectors) -> Vectors:
        if not self.turn:
            return directions
        x, y, z = directions
        cos, sin = np.cos(self.turn), np.sin(self.turn)
        return np.stack([cos * x + sin * y, cos * y - sin * x, z])

    def local_points(self, points: Vectors) -> Vectors:
        return self.local_directions(points - np.reshape(self.centre, (3, 1)))

    def distance(self, points: Vectors) -> Scalars:
        return self.shape.distance(self.local_points(points))


GAMMA = 2.2


def _linear(code: str) -> Vectors:
    return (np.array(list(bytes.fromhex(code)))[:, None] / 255) ** GAMMA


_CREAM = _linear("fbf1dc")
_SAND = _linear("d9b98c")
_NAVY = _linear("2b4a7a")
_RED = _linear("e03a32")
_TEAL = _linear("12a5a0")
_GOLD = _linear("fbb520")
_VIOLET = _linear("8a55d0")
_BLUE = _linear("2f80e8")
_GREEN = _linear("74bf3c")


def _two_tone(below: Vectors, above: Vectors, level: Scalars) -> Vectors:
    """One colour where `level` is under -1, the other where it is over 1, and a blend between."""
    return below + (above - below) * np.clip((level + 1) / 2, 0, 1)


def _plain(colour: Vectors) -> Paint:
    return lambda points: np.broadcast_to(colour, points.shape)


def _chessboard(points: Vectors) -> Vectors:
    squares = _two_tone(_SAND, _CREAM, 6 * np.sin(7.5 * points[0]) * np.sin(7.5 * points[1]))
    return _two_tone(squares, _NAVY, (length(points[:2]) - 1.1) / 0.01)


def _helix(points: Vectors) -> Vectors:
    x, y, z = points
    return _two_tone(_TEAL, _CREAM, 4 * np.sin(2 * np.arctan2(y, x) + 15 * z) - 1.5)


def _spots(points: Vectors) -> Vectors:
    """A round spot in the middle of each face of a cube."""
    off_centre = length(np.sort(np.abs(points), axis=0)[:2])
    return _two_tone(_CREAM, _VIOLET, (off_centre - 0.13) / 0.012)


def _belt(points: Vectors) -> Vectors:
    return _two_tone(_CREAM, _BLUE, (np.abs(0.8 * points[2] + 0.6 * points[0]) - 0.06) / 0.012)


_FLOOR = -0.35

SOLIDS = (
    Solid(Cylinder(1.22, 0.09), (0, 0, _FLOOR - 0.09), _chessboard, gloss=0.04),
    Solid(Sphere(0.42), (0.42, -0.3, _FLOOR + 0.42), _plain(_RED), gloss=0.9),
    Solid(Cylinder(0.24, 0.45), (-0.15, 0.5, _FLOOR + 0.45), _helix),
    Solid(Sphere(0.25), (-0.15, 0.5, _FLOOR + 1.15), _plain(_GOLD), gloss=0.8),
    Solid(Cube(0.26), (-0.53, -0.36, _FLOOR + 0.26), _spots, turn=0.5),
    Solid(Cube(0.14), (-0.53, -0.36, _FLOOR + 0.66), _plain(_GREEN), turn=1.2),
    Solid(Sphere(0.22), (0.6, 0.58, _FLOOR + 0.22), _belt, gloss=0.6),
    Solid(Sphere(0.14), (0.02, -0.88, _FLOOR + 0.14), _plain(_GOLD), gloss=0.6),
    Solid(Sphere(0.15), (-0.8, 0.35, _FLOOR + 0.15), _plain(_RED), gloss=0.6),
)
