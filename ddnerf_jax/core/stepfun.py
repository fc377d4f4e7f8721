"""Step functions along a ray: `weights[i]` is the mass between `t[i]` and `t[i + 1]`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ddnerf_jax.core.dispatch import replaceable
from ddnerf_jax.core.fusion import barrier

EMPTY = 1e-10
"""A ray with no more total weight than this has no distribution."""


def middles(t: Float[Array, "*b n+1"]) -> Float[Array, "*b n"]:
    """The middle of each interval."""
    return (t[..., :-1] + t[..., 1:]) / 2


def normalize(weights: Float[Array, "*b n"]) -> Float[Array, "*b n"]:
    """Weights that sum to one. An empty ray gets equal weights, and no gradient."""
    total = jnp.sum(weights, axis=-1, keepdims=True)
    filled = total > EMPTY
    return jnp.where(filled, weights / jnp.where(filled, total, 1), 1 / weights.shape[-1])


def neighbours(weights: Array) -> tuple[Array, Array]:
    """Each weight's left and right neighbour, with the edges repeated."""
    return (
        jnp.concatenate([weights[..., :1], weights[..., :-1]], axis=-1),
        jnp.concatenate([weights[..., 1:], weights[..., -1:]], axis=-1),
    )


def max_blur(weights: Float[Array, "*b n"]) -> Float[Array, "*b n"]:
    """mip-NeRF's filter: a two-tap maximum, then a two-tap mean."""
    left, right = neighbours(weights)
    return (jnp.maximum(left, weights) + jnp.maximum(weights, right)) / 2


def blur(weights: Float[Array, "*b n"]) -> Float[Array, "*b n"]:
    """DDNeRF's narrower filter, [0.1, 0.8, 0.1]."""
    left, right = neighbours(weights)
    return 0.1 * left + 0.8 * weights + 0.1 * right


def quantiles(count: int, jitter: Float[Array, "*b count"] | None = None) -> Array:
    """Sorted quantiles: evenly from 0 to just under 1, or one in each of `count` strata.

    `jitter`, uniform in [0, 1), is each quantile's place within its stratum.
    """
    top = 1 - float(jnp.finfo(jnp.float32).eps)
    if jitter is None:
        return jnp.linspace(0, top, count)
    return jnp.minimum((jnp.arange(count) + jitter) / count, top)


def stratified(count: int, jitter: Float[Array, "*b #count"] | None = None) -> Array:
    """One quantile in each of `count` strata: its middle, unless there is `jitter`."""
    return quantiles(count, jnp.full(count, 0.5) if jitter is None else jitter)


def pick(values: Float[Array, "*b n"], index: Int[Array, "*b m"]) -> Float[Array, "*b m"]:
    """`values[index]` for each ray. The batch axes broadcast."""
    batch = jnp.broadcast_shapes(values.shape[:-1], index.shape[:-1])
    values, index = (jnp.broadcast_to(x, (*batch, x.shape[-1])) for x in (values, index))
    return jax.lax.platform_dependent(values, index, tpu=_pick_by_mask, default=_pick_by_gather)


def _pick_by_gather(values: Array, index: Array) -> Array:
    return jnp.take_along_axis(values, index, axis=-1, mode="clip")


def _pick_by_mask(values: Array, index: Array) -> Array:
    """The same without a gather, which is slow on a TPU."""
    n = values.shape[-1]
    chosen = jnp.clip(index, 0, n - 1)[..., None] == jnp.arange(n)
    return jnp.sum(jnp.where(chosen, values[..., None, :], 0), axis=-1)


def _search(t: Float[Array, "*b n+1"], x: Float[Array, "*#b m"]) -> Int[Array, "*b m"]:
    """How many inner edges lie at or before each `x`."""
    n = t.shape[-1] - 1
    if n <= 32:
        return jnp.sum(x[..., :, None] >= t[..., None, 1:-1], axis=-1)
    t, x = barrier(jax.lax.stop_gradient(t)), barrier(jax.lax.stop_gradient(x))
    index = jnp.zeros(jnp.broadcast_shapes((*t.shape[:-1], 1), x.shape), jnp.int32)
    for bit in reversed(range((n - 1).bit_length())):
        further = jnp.minimum(index + 2**bit, n - 1)
        index = barrier(jnp.where(x >= pick(t, further), further, index))
    return index


def locate(
    t: Float[Array, "*b n+1"], x: Float[Array, "*#b m"]
) -> tuple[Int[Array, "*b m"], Float[Array, "*b m"]]:
    """The interval that holds each `x`, and how far through it `x` lies, from 0 to 1."""
    index = _search(t, x)
    start = pick(t, index)
    width = pick(t, index + 1) - start
    wide = width > 1e-12
    fraction = jnp.where(wide, (x - start) / jnp.where(wide, width, 1), x >= start)
    return index, jnp.clip(fraction, 0, 1)


def place(
    t: Float[Array, "*b n+1"], index: Int[Array, "*b m"], fraction: Float[Array, "*b m"]
) -> Float[Array, "*b m"]:
    """The inverse of `locate`."""
    start, end = pick(t, index), pick(t, index + 1)
    return jnp.minimum(start + fraction * (end - start), end)


def cumulative(weights: Float[Array, "*b n"]) -> Float[Array, "*b n+1"]:
    """The normalised mass before each edge, from exactly 0 to exactly 1."""
    inner = jnp.minimum(jnp.cumsum(normalize(weights)[..., :-1], axis=-1), 1)
    edge = weights[..., :1]
    return jnp.concatenate([jnp.zeros_like(edge), inner, jnp.ones_like(edge)], axis=-1)


def sample_histogram(
    t: Float[Array, "*b n+1"], weights: Float[Array, "*b n"], q: Float[Array, "*#b m"]
) -> Float[Array, "*b m"]:
    """The inverse CDF, at quantiles `q`, of mass spread evenly within each interval."""
    return place(t, *locate(cumulative(weights), q))


@replaceable
def resample(
    t: Float[Array, "*b n+1"],
    weights: Float[Array, "*b n"],
    q: Float[Array, "*#b m"],
    padding: float,
) -> Float[Array, "*b m"]:
    """mip-NeRF's hierarchical sampling at the sorted quantiles `q`, with no gradient."""
    return jax.lax.stop_gradient(sample_histogram(t, max_blur(weights) + padding, q))
