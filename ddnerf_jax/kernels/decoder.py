"""The twin of `core.decoder`."""

from collections.abc import Sequence
from typing import Any

from jaxtyping import Array

from ddnerf_jax.core import decoder
from ddnerf_jax.core.decoder import Layers
from ddnerf_jax.kernels.library import Library
from ddnerf_jax.kernels.twin import definition_of, differentiable, suitable


def decode(
    library: Library,
    layers: Layers,
    features: Sequence[Array],
    ray_bias: Array,
) -> Any:
    if not suitable(layers, features, ray_bias) or any(x.ndim != 2 for x in features):
        return NotImplemented
    (rays, width), inputs = ray_bias.shape, sum(x.shape[1] for x in features)
    n = len(features[0]) // rays
    shapes = [(inputs, width), (width,), (width, 1), (1,), (width, width), (width, 3), (3,)]
    if [layer.shape for layer in layers] != shapes or any(len(x) != rays * n for x in features):
        return NotImplemented

    def forward(layers: Layers, features: list[Array], ray_bias: Array) -> Any:
        inputs, outputs = [*layers, ray_bias, *features], [(rays, n), (rays, n, 3)]
        return tuple(library("decode", inputs, outputs, [len(features)])), None

    def backward(_: None, cotangents: Any, *args: Any) -> dict[int, Any]:
        layers, features, ray_bias = args
        inputs = [*layers, ray_bias, *features, *cotangents]
        found = library("decode_gradient", inputs, [*layers, ray_bias, *features], [len(features)])
        count = len(layers)
        return {0: Layers(*found[:count]), 1: list(found[count + 1 :]), 2: found[count]}

    args = (Layers(*layers), list(features), ray_bias)
    return differentiable(definition_of(decoder.decode), forward, backward, *args)
