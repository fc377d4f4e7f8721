"""DDNeRF's depth distribution f_dd: a truncated Gaussian in each interval (4.3, 4.4).

`mu`, `sigma` and `x` are fractions of their interval, so each Gaussian is cut to [0, 1].
`mu` lies within the interval, so the cut always leaves a Gaussian some mass.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ddnerf_jax.core import stepfun
from ddnerf_jax.core.dispatch import replaceable


class Mixture(NamedTuple):
    """A distribution along each ray. The weights need not be normalised."""

    t: Float[Array, "*b n+1"]
    weights: Float[Array, "*b n"]
    mu: Float[Array, "*b n"]
    sigma: Float[Array, "*b n"]


def mixture_from_raw(
    t: Float[Array, "*b n+1"],
    weights: Float[Array, "*b n"],
    mu_raw: Float[Array, "*b n"],
    sigma_raw: Float[Array, "*b n"],
    min_sigma: float = 0.001,
) -> Mixture:
    """The mixture that the coarse network's two extra outputs describe (4.1, 4.2)."""
    return Mixture(t, weights, jax.nn.sigmoid(mu_raw), jax.nn.sigmoid(sigma_raw) + min_sigma)


def _erf(x: Array | float, mu: Array, sigma: Array) -> Array:
    """2 * Phi((x - mu) / sigma) - 1. Ratios of differences are the same in this as in Phi."""
    return jax.lax.erf((x - mu) / (sigma * math.sqrt(2)))


def truncated_cdf(x: Array, mu: Array, sigma: Array, exact_gradient: bool = True) -> Array:
    """The CDF at `x` of N(mu, sigma) cut to [0, 1].

    Without `exact_gradient`, Phi at the two ends is held constant, as in DDNeRF's program.
    """
    low, high = _erf(0.0, mu, sigma), _erf(1.0, mu, sigma)
    if not exact_gradient:
        low, high = jax.lax.stop_gradient((low, high))
    return (_erf(x, mu, sigma) - low) / (high - low)


def truncated_inverse_cdf(p: Array, mu: Array, sigma: Array) -> Array:
    """The quantile `p` of N(mu, sigma) cut to [0, 1]."""
    low, high = _erf(0.0, mu, sigma), _erf(1.0, mu, sigma)
    y = low + p * (high - low)
    limit = 1 - jnp.finfo(y.dtype).eps  # The inverse is infinite at -1 and 1.
    x = mu + sigma * math.sqrt(2) * jax.lax.erf_inv(jnp.clip(y, -limit, limit))
    return jnp.where(p <= 0, 0, jnp.where(p >= 1, 1, jnp.clip(x, 0, 1)))


def truncated_mean(mu: Array, sigma: Array) -> Array:
    """The mean of N(mu, sigma) cut to [0, 1]."""
    at_ends = jnp.exp(-0.5 * (mu / sigma) ** 2) - jnp.exp(-0.5 * ((1 - mu) / sigma) ** 2)
    mass = (_erf(1.0, mu, sigma) - _erf(0.0, mu, sigma)) / 2
    return mu + sigma * at_ends / (math.sqrt(2 * math.pi) * mass)


@replaceable
def sample_mixture(mixture: Mixture, q: Float[Array, "*#b m"]) -> Float[Array, "*b m"]:
    """The inverse of F_dd at the sorted quantiles `q`."""
    index, p = stepfun.locate(stepfun.cumulative(mixture.weights), q)
    mu, sigma = stepfun.pick(mixture.mu, index), stepfun.pick(mixture.sigma, index)
    return stepfun.place(mixture.t, index, truncated_inverse_cdf(p, mu, sigma))


def _fractions_before(
    mixture: Mixture, t: Float[Array, "*b m"], exact_gradient: bool = True
) -> Float[Array, "*b m n"]:
    """How much of each Gaussian lies before each `t`."""
    index, x = stepfun.locate(mixture.t, t)
    mu, sigma = stepfun.pick(mixture.mu, index), stepfun.pick(mixture.sigma, index)
    fraction = truncated_cdf(x, mu, sigma, exact_gradient)
    intervals, index = jnp.arange(mixture.mu.shape[-1]), index[..., None]
    return jnp.where(intervals == index, fraction[..., None], intervals < index)


def mixture_cdf(mixture: Mixture, t: Float[Array, "*b m"]) -> Float[Array, "*b m"]:
    """F_dd(t)."""
    weights = stepfun.normalize(mixture.weights)[..., None, :]
    return jnp.sum(_fractions_before(mixture, t) * weights, axis=-1)


def mixture_masses(
    mixture: Mixture, t: Float[Array, "*b m+1"], exact_gradient: bool = True
) -> Float[Array, "*b m"]:
    """The mass between each pair of edges `t` (4.5).

    Subtracting before summing keeps small masses that `diff(mixture_cdf)` would round away.
    """
    fractions = jnp.diff(_fractions_before(mixture, t, exact_gradient), axis=-2)
    weights = stepfun.normalize(mixture.weights)[..., None, :]
    return jnp.maximum(jnp.sum(fractions * weights, axis=-1), 0)


def interval_means(mixture: Mixture) -> Float[Array, "*b n"]:
    """The mean `t` of each Gaussian. Their weighted mean is E[f_dd]."""
    return mixture.t[..., :-1] + jnp.diff(mixture.t) * truncated_mean(mixture.mu, mixture.sigma)
