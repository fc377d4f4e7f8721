"""`TimeInput.*` and `Deformation.*`: the two ways in which time reaches an MLP."""

import functools

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import encoding, schedules
from ddnerf_jax.core.frustum import Gaussians
from ddnerf_jax.core.passes import Context
from ddnerf_jax.keys import ARCHITECTURE, configurable, key
from ddnerf_jax.limits import Count, NonNegative, Positive, Whole


def time_of(context: Context) -> Float[Array, "*b 1"]:
    """The rays' time, which a time-varying field cannot do without."""
    if context.time is None:
        raise TypeError("A time-varying method needs a time for each ray: pass time=....")
    return context.time


def _encode_time(time: Float[Array, "*b 1"], degree: int) -> Float[Array, "*b features"]:
    """Its slowest wave takes the whole clip for half a period."""
    return encoding.pos_enc(jnp.pi * (time - 0.5), 0, degree)


@configurable
class TimeInput(nn.Module):
    """Appends the encoded time to each sample's features, as T-NeRF does."""

    deg_time: Whole = key(4, "Degrees of the time's encoding", ARCHITECTURE)

    def __call__(
        self, features: Float[Array, "*b n features"], context: Context
    ) -> Float[Array, "*b n more"]:
        when = _encode_time(time_of(context), self.deg_time)[..., None, :]
        when = jnp.broadcast_to(when, (*features.shape[:-1], when.shape[-1]))
        return jnp.concatenate([features, when], axis=-1)


@configurable
class Deformation(nn.Module):
    """The shift from a point at some time to its place at time 0 (Pumarola et al. 2021)."""

    net_depth: Count = key(8, "Layers in the deformation network", ARCHITECTURE)
    net_width: Count = key(256, "The width of the deformation network's layers", ARCHITECTURE)
    blur: NonNegative = key(
        0.0, "The canonical field's blur at the start, as a standard deviation", ARCHITECTURE
    )
    deg_point: Whole = key(10, "Degrees of the position's encoding", ARCHITECTURE)
    deg_time: Whole = key(4, "Degrees of the time's encoding", ARCHITECTURE)
    blur_until: Positive = key(0.7, "The progress at which `Deformation.blur` is gone")

    def to_canonical(self, gaussians: Gaussians, context: Context) -> Gaussians:
        """Moves frustums. They start blurred, so that a shift that is far off has a gradient."""
        mean, var = gaussians
        blur = self.blur * schedules.linear(context.progress, 1, 0, self.blur_until) ** 2
        return Gaussians(mean + self(mean, context), var + blur**2)

    @nn.compact
    def __call__(self, x: Float[Array, "*b n 3"], context: Context) -> Float[Array, "*b n 3"]:
        # The shift is geometry, for which an accelerator's default matmul is too coarse.
        dense, time = functools.partial(nn.Dense, precision="highest"), time_of(context)
        where = encoding.pos_enc(x.reshape(-1, 3), 0, self.deg_point)
        when = dense(self.net_width, name="time")(_encode_time(time, self.deg_time))
        hidden = dense(self.net_width, use_bias=False, name="point")(where)
        hidden = (hidden.reshape(*x.shape[:-1], -1) + when[..., None, :]).reshape(hidden.shape)
        for i in range(1, self.net_depth):
            hidden = dense(self.net_width, name=f"trunk_{i}")(nn.relu(hidden))
        shift = dense(3, kernel_init=nn.initializers.zeros, name="shift")(nn.relu(hidden))
        return time[..., None] * shift.reshape(x.shape)
