"""`TimeInput.*` and `Deformation.*`: the two ways in which time reaches an MLP."""

import flax.linen as nn
import gin
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import encoding
from ddnerf_jax.limits import Count, NonNegative, Whole


def _encode_time(time: Float[Array, "*b 1"], degree: int) -> Float[Array, "*b features"]:
    """Its slowest wave takes the whole clip for half a period."""
    return encoding.pos_enc(jnp.pi * (time - 0.5), 0, degree)


@gin.configurable(module="ddnerf_jax")
class TimeInput(nn.Module):
    """Appends the encoded time to each sample's features."""

    deg_time: Whole = 4

    def __call__(
        self, features: Float[Array, "*b n features"], time: Float[Array, "*b 1"]
    ) -> Float[Array, "*b n more"]:
        when = _encode_time(time, self.deg_time)[..., None, :]
        when = jnp.broadcast_to(when, (*features.shape[:-1], when.shape[-1]))
        return jnp.concatenate([features, when], axis=-1)


@gin.configurable(module="ddnerf_jax")
class Deformation(nn.Module):
    """The shift from a point at some time to its place at time 0 (Pumarola et al. 2021)."""

    net_depth: Count = 8
    net_width: Count = 256
    blur: NonNegative = 0.0
    deg_point: Whole = 10
    deg_time: Whole = 4

    @nn.compact
    def __call__(
        self, x: Float[Array, "*b n 3"], time: Float[Array, "*b 1"]
    ) -> Float[Array, "*b n 3"]:
        where = encoding.pos_enc(x.reshape(-1, 3), 0, self.deg_point)
        when = nn.Dense(self.net_width, name="time")(_encode_time(time, self.deg_time))
        hidden = nn.Dense(self.net_width, use_bias=False, name="point")(where)
        hidden = (hidden.reshape(*x.shape[:-1], -1) + when[..., None, :]).reshape(hidden.shape)
        for i in range(1, self.net_depth):
            hidden = nn.Dense(self.net_width, name=f"trunk_{i}")(nn.relu(hidden))
        shift = nn.Dense(3, kernel_init=nn.initializers.zeros, name="shift")(nn.relu(hidden))
        return time[..., None] * shift.reshape(x.shape)
