"""NeRF++: one method inside the unit sphere, in front of a NeRF of all that lies beyond it."""

import dataclasses
from typing import ClassVar

import flax.linen as nn
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ddnerf_jax.core import sphere, volume
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.errors import UserError
from ddnerf_jax.fields.mlp import MLP
from ddnerf_jax.models.ddnerf import DDNerf
from ddnerf_jax.models.method import Level, Method, Noise, Proposal
from ddnerf_jax.models.nerf import Nerf
from ddnerf_jax.models.sampling import CONE_KEYS, DDNERF_KEYS, GRID_KEYS

_UNREAD = (*GRID_KEYS, "Model.contract", "Model.log_spacing", "Model.log_spacing_gamma")


class Background(Nerf):
    """The NeRF beyond the sphere. Its t is 1 - 1/r."""

    @nn.nowrap
    def positions(self, rays: Rays, t: Array) -> Array:
        return sphere.inverted_points(rays, 1 - t)


class NerfPP(Method):
    """NeRF++ (Zhang et al. 2020). Each side of the sphere gets half of `Model.num_samples`.

    `Proposal.t` is the inside's and then the outside's, each in its own terms. A level holds both
    sides' intervals in true t, with an empty one between them.
    """

    coarse: MLP
    fine: MLP
    outer_coarse: MLP
    outer_fine: MLP

    networks = Nerf.networks | {f"outer_{name}": kind for name, kind in Nerf.networks.items()}
    ignores = (*_UNREAD, *DDNERF_KEYS, *CONE_KEYS)
    inner: ClassVar[type[Nerf | DDNerf]] = Nerf

    def setup(self) -> None:
        self.inside, self.outside = self.sides()

    def propose(self, rays: Rays, progress: ArrayLike, noise: tuple[Noise, ...]) -> Proposal:
        within, beyond = _cut(rays)
        ours, theirs = zip(*map(_share, noise, self.inside.samples()), strict=True)
        inner = self.inside.propose(within, progress, ours)
        outer = self.outside.propose(beyond, progress, theirs)
        pairs = zip(inner.levels, outer.levels, strict=True)
        return inner._replace(
            levels=tuple(_join(rays, *pair) for pair in pairs),
            t=jnp.concatenate([inner.t, outer.t], axis=-1),
        )

    def refine(self, rays: Rays, t: Array, progress: ArrayLike, noise: Noise) -> Level:
        within, beyond = _cut(rays)
        ours, theirs = _share(noise, self.inside.samples()[-1])
        m = self.outside.samples()[-1]
        inner = self.inside.refine(within, t[..., :-m], progress, ours)
        return _join(rays, inner, self.outside.refine(beyond, t[..., -m:], progress, theirs))

    def losses(self, rays: Rays, proposal: Proposal, fine: Level) -> dict[str, Array]:
        n = self.inside.samples()[-1]
        inner = fine._replace(t=fine.t[..., : n + 1], weights=fine.weights[..., :n])
        return self.inside.losses(rays, proposal, inner)

    @nn.nowrap
    def sides(self) -> tuple[Method, Method]:
        """The methods inside and outside the sphere, which read this one's networks."""
        model, half = (
            dataclasses.replace(self.model, log_spacing=False),
            self.model.num_samples // 2,
        )
        within = dataclasses.replace(
            model, num_samples=model.num_samples - half, huge_last_delta=False, contract=False
        )
        beyond = dataclasses.replace(
            model,
            num_samples=half,
            lindisp=False,
            min_deg_point=0,
            max_deg_point=model.outer_deg_point,
        )
        return (
            self.inner(within, self.coarse, self.fine, parent=None),
            Background(beyond, self.outer_coarse, self.outer_fine, parent=None),
        )

    @nn.nowrap
    def samples(self) -> tuple[int, ...]:
        inside, outside = self.sides()
        return tuple(n + m for n, m in zip(inside.samples(), outside.samples(), strict=True))

    @nn.nowrap
    def check(self) -> None:
        if self.model.num_samples < 2:
            raise UserError(
                "Model.num_samples is 1, but each side of NeRF++'s sphere needs one. Raise it."
            )
        self.sides()[0].check()


class DDNerfPP(NerfPP):
    """DDNeRF inside the sphere, as the thesis proposes."""

    ignores = _UNREAD
    inner = DDNerf


def _cut(rays: Rays) -> tuple[Rays, Rays]:
    """The parts of `rays` within the sphere and beyond it."""
    enters, leaves = sphere.crossing(rays)
    start = 1 - sphere.inverse_radius(rays, leaves)
    # With unit directions, an outer interval's optical length is its length in 1/r.
    beyond = rays._replace(directions=rays.viewdirs, near=start, far=jnp.ones_like(start))
    return rays._replace(near=enters, far=leaves), beyond


def _share(noise: Noise, n: int) -> tuple[Noise, Noise]:
    """The noise of the first `n` intervals, and the rest."""
    jitter, density = (
        (None, None) if values is None else jnp.split(values, [at], axis=-1)
        for values, at in ((noise.jitter, n + 1), (noise.density, n))
    )
    return Noise(jitter[0], density[0]), Noise(jitter[1], density[1])


def _join(rays: Rays, inner: Level, outer: Level) -> Level:
    """`outer` seen through `inner`."""
    assert inner.foreground is not None and outer.foreground is not None
    left = jnp.maximum(1 - inner.acc[..., None], 0)
    t, weights = sphere.distance_at(rays, 1 - outer.t), left * outer.weights
    t = jnp.maximum(t, inner.t[..., -1:])  # Against rounding.
    # What lies beyond `far` counts as at `far`, or a trace of sky would swamp the mean.
    distance = volume.expected_distance(
        jnp.concatenate([inner.acc[..., None], weights], axis=-1),
        jnp.minimum(jnp.concatenate([inner.distance[..., None], t[..., :-1]], axis=-1), rays.far),
        rays.far,
    )
    weights = jnp.concatenate([inner.weights, jnp.zeros_like(left), weights], axis=-1)
    return Level(
        inner.foreground + left * outer.foreground,
        distance,
        weights.sum(-1),
        jnp.concatenate([inner.t, t], axis=-1),
        weights,
    )
