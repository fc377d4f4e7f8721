"""`MLP.*`: NeRF's network."""

import numbers
from typing import Literal

import flax.linen as nn
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.fields.base import RawSamples
from ddnerf_jax.keys import ARCHITECTURE, configurable, key
from ddnerf_jax.limits import Activation, Count, Whole, binding_types, check_value


class Affine(nn.Module):
    """Hands out a dense layer's kernel and bias, so that the caller may regroup the sums."""

    features: int
    kernel_init: nn.initializers.Initializer = nn.initializers.glorot_uniform()

    @nn.compact
    def __call__(self, inputs: int) -> tuple[Array, Array]:
        kernel = self.param("kernel", self.kernel_init, (inputs, self.features))
        return kernel, self.param("bias", nn.initializers.zeros, (self.features,))


@configurable
class MLP(nn.Module):
    """A trunk that gives density, and a head that adds the view to give colour.

    The parameters and the function are mip-NeRF's. The bottleneck is linear, so it is
    multiplied into the layer after it, and the view's part of that layer is worked out once
    a ray.
    """

    net_depth: Count = key(8, "Layers in the network's trunk", ARCHITECTURE)
    net_width: Count = key(256, "The width of the trunk's layers", ARCHITECTURE)
    net_depth_condition: Whole = key(1, "Layers that see the view direction", ARCHITECTURE)
    net_width_condition: Count = key(
        128, "The width of the layers that see the view direction", ARCHITECTURE
    )
    net_activation: Activation = key(
        jax.nn.relu, "The activation of every hidden layer", ARCHITECTURE
    )
    skip_layer: Count = key(
        4, "The input is appended after every n-th layer past the first", ARCHITECTURE
    )
    num_rgb_channels: Literal[3] = key(
        3, "Colour channels. mip-NeRF's files may set this key", ARCHITECTURE
    )
    num_density_channels: Literal[1] = key(
        1, "Density channels. mip-NeRF's files may set this key", ARCHITECTURE
    )
    precision: Literal["float32", "bfloat16"] = key(
        "float32",
        "The type of the matmuls' inputs. 'float32' is the device's default, which is TF32 on an "
        "A100 and bfloat16 on a TPU. Parameters, geometry and sums always have full precision",
    )

    def __post_init__(self) -> None:
        for name, annotation in binding_types(MLP).items():
            if annotation in (Count, Whole):
                size = getattr(self, name)
                size = int(size) if isinstance(size, numbers.Integral) else size  # As NumPy's are.
                check_value(f"MLP.{name}", size, annotation)
        super().__post_init__()

    @nn.compact
    def __call__(
        self,
        features: Float[Array, "*b n features"],
        view: Float[Array, "*b view"] | None = None,
        extra_outputs: int = 0,
    ) -> RawSamples:
        """Reads the field. The last layer gives `extra_outputs` more values beside colour."""
        samples = features.shape[:-1]
        x = inputs = features.reshape(-1, features.shape[-1])
        for i in range(self.net_depth):
            x = self.net_activation(self._dense(f"trunk_{i}", x, self.net_width))
            if i > 0 and i % self.skip_layer == 0:
                x = jnp.concatenate([x, inputs], axis=-1)
        density = self._dense("density", x, self.num_density_channels).reshape(samples)

        hidden = 0 if view is None else self.net_depth_condition
        layers = [(f"view_{i}", self.net_width_condition) for i in range(hidden)]
        layers.append(("output", self.num_rgb_channels + extra_outputs))
        name, width = layers[0]
        x = self._dense(name, x, width) if view is None else self._add_view(name, x, view, width)
        for name, width in layers[1:]:
            x = self._dense(name, self.net_activation(x), width)
        x = x.reshape(*samples, -1)
        return RawSamples(density, x[..., :3], x[..., 3:])

    def _dot(self, x: Array, kernel: Array) -> Array:
        x, kernel = x.astype(self.precision), kernel.astype(self.precision)
        return jnp.matmul(x, kernel, preferred_element_type=jnp.float32)

    def _dense(self, name: str, x: Array, width: int) -> Array:
        kernel, bias = Affine(width, name=name)(x.shape[-1])
        return self._dot(x, kernel) + bias

    def _add_view(self, name: str, x: Array, view: Array, width: int) -> Array:
        """`Dense(concatenate([bottleneck(x), view]))`, with one matmul over the samples."""
        view = view.reshape(-1, view.shape[-1])
        neck_kernel, neck_bias = Affine(self.net_width, name="bottleneck")(x.shape[-1])
        kernel, bias = Affine(width, name=name)(self.net_width + view.shape[-1])
        from_neck, from_view = kernel[: self.net_width], kernel[self.net_width :]
        per_ray = self._dot(view, from_view) + neck_bias @ from_neck + bias
        per_sample = self._dot(x, neck_kernel @ from_neck).reshape(len(view), -1, width)
        return (per_sample + per_ray[:, None]).reshape(-1, width)
