"""Checks of what samplers and fields return. A wrong shape would otherwise broadcast in silence."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ddnerf_jax.core.passes import Radiance, Samples
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.errors import UserError


def check_samples(sampler: Any, samples: Samples, n: int) -> None:
    """Refuses another number of samples than the pass's `n`."""
    edges, points = (jnp.shape(x)[-1] for x in samples)
    if (edges, points) != (n + 1, n):
        raise UserError(
            f"{type(sampler).__name__} gave {edges} edges and {points} points for a pass of {n} "
            "samples. Make them with placement.samples, from placement.quantiles(n, ...)."
        )


def check_radiance(
    field: Any, rays: Rays, samples: Samples, radiance: Radiance, needs_color: bool
) -> None:
    """Refuses other than one density, and one colour or none, for each sample."""
    name, along = type(field).__name__, (*jnp.shape(rays.origins)[:-1], 1)
    wanted = jnp.broadcast_shapes(
        along, (*jnp.shape(rays.directions)[:-1], 1), samples.points.shape
    )
    if not isinstance(radiance, Radiance):
        raise UserError(f"{name} gave a {type(radiance).__name__}. Return a Radiance.")
    if needs_color and radiance.rgb is None:
        raise UserError(f"{name} gave no colour in the last pass. Return Radiance(density, rgb).")
    for output, shape in [("density", wanted), ("rgb", (*wanted, 3))]:
        if (array := getattr(radiance, output)) is not None and jnp.shape(array) != shape:
            raise UserError(f"{name}'s {output} has the shape {jnp.shape(array)}. Make it {shape}.")


def checked_terms(terms: dict[str, Array], shape: tuple[int, ...]) -> dict[str, Array]:
    """`terms`, if each has `shape`."""
    for name, term in terms.items():
        if jnp.shape(term) != shape:
            raise UserError(
                f"The loss term {name!r} has the shape {jnp.shape(term)}. Make it {shape}: "
                + ("one value for each ray." if shape else "one number.")
            )
    return terms
