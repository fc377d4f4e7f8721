"""Which frames to keep, and which pairs of them to compare."""

import itertools

import numpy as np
from scipy import ndimage

_NEIGHBOURS = (1, 2, 3, 5, 8)
_LANDMARK_EVERY = 6
_MOST_FOR_ALL_PAIRS = 80


def sharpness(grey: np.ndarray) -> float:
    """The variance of the Laplacian, which blur lowers. It only ranks views that are alike."""
    return float(ndimage.laplace(grey.astype(np.float32)).var())


def choose_frames(sharpnesses: np.ndarray, changes: np.ndarray, count: int) -> list[int]:
    """The sharpest frame of each of `count` stretches, given how far each is from the last.

    Stretches hold equal amounts of change, so that a pause does not use up the frames.
    """
    total = len(sharpnesses)
    if total <= count:
        return list(range(total))
    # A cut or a flash is one large change, which must not attract more frames.
    steps = np.minimum(changes, 3 * changes.mean()) + 0.25 * changes.mean() + 1e-9
    travelled = np.cumsum(steps) - steps / 2
    edges = np.searchsorted(travelled, np.linspace(0, steps.sum(), count + 1))
    order = np.arange(count + 1)
    edges = order + np.maximum.accumulate(edges - order).clip(0, total - count)  # None is empty.
    chosen = []
    for start, stop in itertools.pairwise(edges):
        margin = (stop - start) // 5  # Keeps the choices of two stretches apart.
        chosen.append(int(start + margin + sharpnesses[start + margin : stop - margin].argmax()))
    return chosen


def choose_pairs(count: int, in_order: bool) -> list[tuple[int, int]]:
    """All pairs of a few photos. Otherwise neighbours, and a sample of the rest to close loops."""
    if not in_order and count <= _MOST_FOR_ALL_PAIRS:
        return list(itertools.combinations(range(count), 2))
    near = {(i, i + gap) for gap in _NEIGHBOURS for i in range(count - gap)}
    return sorted(near.union(itertools.combinations(range(0, count, _LANDMARK_EVERY), 2)))
