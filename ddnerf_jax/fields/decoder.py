"""The tiny network that reads a grid's features."""

from collections.abc import Sequence

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import decoder
from ddnerf_jax.fields.base import RawSamples
from ddnerf_jax.fields.mlp import Affine


class Decoder(nn.Module):
    """One hidden layer gives density, and a second, which sees the view, gives colour."""

    width: int

    @nn.compact
    def __call__(
        self,
        features: Sequence[Float[Array, "points c"]],
        view: Float[Array, "*b view"] | None,
        samples: tuple[int, ...],
    ) -> RawSamples:
        """`samples` is the shape `(*b, n)` that the points were flattened from."""

        def layer(name: str, inputs: int, outputs: int) -> tuple[Array, Array]:
            return Affine(outputs, nn.initializers.lecun_normal(), name=name)(inputs)

        width = self.width
        trunk = layer("trunk", sum(level.shape[-1] for level in features), width)
        head, ray_bias = layer("head", width, width)
        if view is not None:
            ray_bias += nn.Dense(width, use_bias=False, name="view")(view)
        ray_bias = jnp.broadcast_to(ray_bias, (*samples[:-1], width)).reshape(-1, width)
        layers = decoder.Layers(
            *trunk, *layer("density", width, 1), head, *layer("output", width, 3)
        )
        density, rgb = decoder.decode(layers, features, ray_bias)
        return RawSamples(density.reshape(samples), rgb.reshape(*samples, 3))
