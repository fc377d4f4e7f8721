"""Weights trained by mip-NeRF's own program, renamed for `MipNerf`."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from ddnerf_jax.errors import UserError
from ddnerf_jax.models.presets import MipNerf

_POINT_KEYS = "Model.min_deg_point or Model.max_deg_point"


class _Layer(NamedTuple):
    """A layer's name and kernel shape here, and the bindings that set each side of it."""

    name: str
    inputs: int
    outputs: int
    input_keys: str
    output_keys: str


def _layers(method: MipNerf) -> list[_Layer]:
    """The layers of `method`, in the order that mip-NeRF numbers them."""
    model, mlp = method.model, method.mlp
    features = 6 * (model.max_deg_point - model.min_deg_point)
    layers, size, keys = [], features, _POINT_KEYS
    for i in range(mlp.net_depth):
        layers.append(_Layer(f"trunk_{i}", size, mlp.net_width, keys, "MLP.net_width"))
        skip = i > 0 and i % mlp.skip_layer == 0
        size, keys = mlp.net_width + (features if skip else 0), "MLP.skip_layer"
    layers.append(_Layer("density", size, mlp.num_density_channels, keys, "MLP.net_depth"))
    if model.use_viewdirs:
        layers.append(_Layer("bottleneck", size, mlp.net_width, keys, "MLP.net_width"))
        size, keys = mlp.net_width + 3 + 6 * model.deg_view, "Model.deg_view"
        width, width_keys = mlp.net_width_condition, "MLP.net_width_condition"
        for i in range(mlp.net_depth_condition):
            layers.append(_Layer(f"view_{i}", size, width, keys, width_keys))
            size, keys = width, width_keys
    layers.append(_Layer("output", size, mlp.num_rgb_channels, keys, "MLP.num_rgb_channels"))
    return layers


def _read(dense_layers: Mapping[str, Mapping[str, ArrayLike]]) -> list[dict[str, np.ndarray]]:
    """The layers in order, as float32."""
    layers = []
    for name in (f"Dense_{i}" for i in range(len(dense_layers))):
        layer = dense_layers.get(name)
        if not isinstance(layer, Mapping) or not {"kernel", "bias"} <= set(layer):
            raise UserError(
                f"The weights have no {name} with a kernel and a bias. "
                "Give the layers of mip-NeRF's MLP_0, and nothing else."
            )
        kernel, bias = (np.asarray(layer[part], np.float32) for part in ("kernel", "bias"))
        if kernel.ndim != 2 or bias.shape != kernel.shape[1:]:
            raise UserError(
                f"{name} has a kernel of shape {kernel.shape} and a bias of shape {bias.shape}. "
                "Give one copy of a dense layer, with no axis for devices."
            )
        layers.append({"kernel": kernel, "bias": bias})
    return layers


def _check_depths(widths: list[int], method: MipNerf) -> None:
    """Compares the numbers of layers. The density layer, one wide, divides trunk from head."""
    model, mlp = method.model, method.mlp
    if widths == [layer.outputs for layer in _layers(method)]:
        return
    if 1 not in widths[1:-1] or widths[-1] != mlp.num_rgb_channels:
        raise UserError(
            f"The weights have layers of widths {widths}, which is not mip-NeRF's network with "
            "MLP.num_density_channels = 1 and MLP.num_rgb_channels = 3. Give all of such a network."
        )
    depth = widths.index(1, 1)
    head = len(widths) - depth - 1
    found: dict[str, tuple[int, int]] = {
        "MLP.net_depth": (mlp.net_depth, depth),
        "Model.use_viewdirs": (model.use_viewdirs, head > 1),
    }
    if head > 1:
        found["MLP.net_depth_condition"] = (mlp.net_depth_condition, head - 2)
    wrong = [
        f"{key} is {ours}: set it to {theirs}."
        for key, (ours, theirs) in found.items()
        if ours != theirs
    ]
    if wrong:
        raise UserError(f"The weights' {len(widths)} layers do not fit. {' '.join(wrong)}")


def params_from_mipnerf(
    dense_layers: Mapping[str, Mapping[str, ArrayLike]], method: MipNerf
) -> dict[str, Any]:
    """The variables for `method.apply`, from mip-NeRF's `params['MLP_0']`.

    `dense_layers` maps `Dense_0`, `Dense_1`, ... to a `kernel` and a `bias`. A `UserError`
    names the binding to change if they do not fit `method`.
    """
    theirs = _read(dense_layers)
    _check_depths([len(layer["bias"]) for layer in theirs], method)
    params = {}
    for i, (ours, layer) in enumerate(zip(_layers(method), theirs, strict=True)):
        inputs, outputs = layer["kernel"].shape
        if outputs != ours.outputs:
            raise UserError(
                f"Dense_{i} of the weights has {outputs} outputs, not {ours.outputs}. "
                f"Set {ours.output_keys} to {outputs}."
            )
        if inputs != ours.inputs:
            raise UserError(
                f"Dense_{i} of the weights has {inputs} inputs, not {ours.inputs}. "
                f"Set {ours.input_keys} as it was in training."
            )
        params[ours.name] = layer
    return {"params": {"mlp": params}}
