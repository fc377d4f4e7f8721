"""Native CPU kernels: twins of the hot functions of `core`, which remain their definitions."""

import contextlib
import functools

import jax

from ddnerf_jax import core
from ddnerf_jax.core import dispatch
from ddnerf_jax.kernels import adam, decoder, grid, library, mixture, rays

_TWINS: dispatch.Twins = {
    core.adam.adam_update: adam.adam_update,
    core.adam.squared_norm: adam.squared_norm,
    core.decoder.decode: decoder.decode,
    core.grid.interpolate: grid.interpolate,
    core.grid.read_along_rays: grid.read_along_rays,
    core.losses.distortion: rays.distortion,
    core.losses.distribution_kl: mixture.distribution_kl,
    core.losses.interlevel_loss: rays.interlevel_loss,
    core.mixture.sample_mixture: mixture.sample_mixture,
    core.stepfun.resample: rays.resample,
    core.volume.composite: rays.composite,
    core.volume.compute_weights: rays.compute_weights,
}


def active() -> contextlib.AbstractContextManager[None]:
    """Within this block, `core` calls the kernels if it can. Open it inside `jit`.

    The kernels have first derivatives in reverse mode only.
    """
    if jax.default_backend() == "cpu":
        with contextlib.suppress(library.Unavailable):
            chosen = library.chosen()
            return dispatch.using({f: functools.partial(t, chosen) for f, t in _TWINS.items()})
    return contextlib.nullcontext()


def describe() -> str:
    """Which path `active` takes. If it is the slow one on a CPU, also why, and the remedy."""
    if jax.default_backend() != "cpu":
        return f"JAX on {jax.default_backend().upper()}"
    try:
        return f"native ({library.chosen().variant})"
    except library.Unavailable as reason:
        return f"plain JAX, which is several times slower for grids on a CPU. {reason}"
