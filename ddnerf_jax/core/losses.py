"""Loss terms. Each gives one value a ray, so that a batch can be cut into any microbatches."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ddnerf_jax.core import stepfun
from ddnerf_jax.core.dispatch import replaceable
from ddnerf_jax.core.mixture import Mixture, mixture_masses


def squared_error(color: Float[Array, "*b 3"], target: Float[Array, "*b 3"]) -> Float[Array, "*b"]:
    """The squared error, averaged over the channels."""
    return jnp.mean((color - target) ** 2, axis=-1)


@replaceable
def distribution_kl(
    mixture: Mixture,
    t_fine: Float[Array, "*b m+1"],
    weights_fine: Float[Array, "*b m"],
    epsilon: float = 1e-6,
    exact_gradient: bool = True,
) -> Float[Array, "*b"]:
    """KL(h^f || ĥ^f): how badly `mixture` predicts the fine weights (4.5, 4.6).

    The fine pass is held constant. A ray that either pass finds empty gives zero. `epsilon`
    bounds the gradient where the mixture has no mass.
    """
    t_fine, weights_fine = jax.lax.stop_gradient((t_fine, weights_fine))
    target = stepfun.normalize(weights_fine)
    estimate = mixture_masses(mixture, t_fine, exact_gradient)
    kl = jnp.sum(target * jnp.log((target + epsilon) / (estimate + epsilon)), axis=-1)
    least = jnp.minimum(jnp.sum(weights_fine, axis=-1), jnp.sum(mixture.weights, axis=-1))
    return jnp.where(least > stepfun.EMPTY, kl, 0)


def normalized_kl(
    mixture: Mixture,
    t_fine: Float[Array, "*b m+1"],
    weights_fine: Float[Array, "*b m"],
    epsilon: float = 1e-6,
    exact_gradient: bool = True,
) -> Float[Array, "*b"]:
    """`distribution_kl`, with ĥ^f normalised over the fine intervals.

    The KL of one interval that spans them all is minus the logarithm of their mass, so subtracting
    it divides ĥ^f by that mass.
    """
    span = jnp.stack([t_fine[..., 0], t_fine[..., -1]], axis=-1)
    total = jnp.sum(weights_fine, axis=-1, keepdims=True)
    outside = distribution_kl(mixture, span, total, epsilon, exact_gradient)
    return distribution_kl(mixture, t_fine, weights_fine, epsilon, exact_gradient) - outside


def raw_penalty(
    mu_raw: Float[Array, "*b n"], sigma_raw: Float[Array, "*b n"]
) -> Float[Array, "*b"]:
    """The regulariser of 4.6, which keeps both sigmoids away from saturation."""
    return jnp.sum(mu_raw**2 + sigma_raw**2, axis=-1)


@replaceable
def interlevel_loss(
    t: Float[Array, "*b n+1"],
    weights: Float[Array, "*b n"],
    t_fine: Float[Array, "*b m+1"],
    weights_fine: Float[Array, "*b m"],
) -> Float[Array, "*b"]:
    """How far the coarse weights fail to bound the fine ones from above (mip-NeRF 360, 13).

    The fine pass is held constant.
    """
    t_fine, weights_fine = jax.lax.stop_gradient((t_fine, weights_fine))
    before = jnp.concatenate([jnp.zeros_like(weights[..., :1]), jnp.cumsum(weights, -1)], -1)
    index, _ = stepfun.locate(t, t_fine)
    bound = stepfun.pick(before, index[..., 1:] + 1) - stepfun.pick(before, index[..., :-1])
    return jnp.sum(jnp.maximum(weights_fine - bound, 0) ** 2 / (weights_fine + 1e-5), axis=-1)


@replaceable
def distortion(t: Float[Array, "*b n+1"], weights: Float[Array, "*b n"]) -> Float[Array, "*b"]:
    """The mean distance between two points of a ray, by weight (mip-NeRF 360, 15).

    It is least when the weight lies at one depth, and so it clears floaters.
    """
    middles = stepfun.middles(t)
    apart = jnp.abs(middles[..., :, None] - middles[..., None, :])
    between = jnp.sum(weights * jnp.sum(apart * weights[..., None, :], axis=-1), axis=-1)
    return between + jnp.sum(weights**2 * jnp.diff(t), axis=-1) / 3


def excess_density(density: Float[Array, "*b n"], fog: float) -> Float[Array, "*b"]:
    """The sum of the log densities above `fog`.

    Silhouettes fill the visual hull with a density that hides its inside for good. Kept a fog, the
    hull lets the true surfaces show through, and they outgrow it.
    """
    return jnp.sum(jnp.log(jnp.maximum(density / fog, 1)), axis=-1)


def skewed_entropy(fraction: Float[Array, "*b"], skew: float = 2.0) -> Float[Array, "*b"]:
    """Binary entropy whose peak lies past a half, so a half is pushed to 0 (Wu et al. 2022)."""
    p = jnp.clip(fraction**skew, 1e-6, 1 - 1e-6)
    return -p * jnp.log(p) - (1 - p) * jnp.log1p(-p)


def near_camera(
    t: Float[Array, "*b n+1"], weights: Float[Array, "*b n"], until: Float[ArrayLike, "*#b #1"]
) -> Float[Array, "*b"]:
    """The weight that lies before `until`. Nearer costs more.

    This clears the floaters that gather where only one camera looks.
    """
    way = stepfun.middles(t) / jnp.maximum(until, 1e-6)
    return jnp.sum(weights * jnp.maximum(1 - way, 0) ** 2, axis=-1)


def charbonnier(
    color: Float[Array, "*b 3"], target: Float[Array, "*b 3"], knee: float
) -> Float[Array, "*b"]:
    """A robust `squared_error`: the same for errors well under `knee`, and linear beyond."""
    return jnp.mean(2 * knee * (jnp.hypot(color - target, knee) - knee), axis=-1)
