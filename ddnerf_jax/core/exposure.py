"""Changing an sRGB colour's exposure."""

from typing import Any

_TOE, _OFFSET, _GAMMA, _SLOPE = 0.04045, 0.055, 2.4, 12.92
_LINEAR_TOE = _TOE / _SLOPE


def expose(color: Any, gain: Any) -> Any:
    """`color` in `gain ** 2.4` times the light, for NumPy's arrays or JAX's. It may pass 1.

    A bright value is multiplied by about `gain`, and a dark one by more.
    """
    xp = color.__array_namespace__()
    curve = ((xp.maximum(color, _TOE) + _OFFSET) / (1 + _OFFSET)) ** _GAMMA
    light = gain**_GAMMA * xp.where(color < _TOE, color / _SLOPE, curve)
    curve = (1 + _OFFSET) * xp.maximum(light, _LINEAR_TOE) ** (1 / _GAMMA) - _OFFSET
    return xp.where(light < _LINEAR_TOE, light * _SLOPE, curve)
