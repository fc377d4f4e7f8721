"""Each replaceable function with random arguments of awkward sizes."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from ddnerf_jax import kernels
from ddnerf_jax.core import adam, decoder, grid, losses, mixture, stepfun, volume
from ddnerf_jax.core.grid import GridLevel


class Draw:
    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)

    def normal(self, *shape):
        return self.rng.normal(size=shape).astype(np.float32)

    def uniform(self, low, high, *shape):
        return self.rng.uniform(low, high, shape).astype(np.float32)

    def edges(self, batch, n, low=2, high=6):
        return np.sort(self.uniform(low, high, *batch, n + 1))

    def weights(self, batch, n):
        """A fifth of the rays are empty."""
        filled = self.uniform(0, 1, *batch, 1) > 0.2
        return filled * self.uniform(0.2, 1, *batch, n) ** 3 * np.float32(2 / n)

    def mixture(self, batch, n):
        mu, sigma = self.uniform(0, 1, *batch, n), self.uniform(0.2, 1.5, *batch, n)
        return mixture.Mixture(self.edges(batch, n), self.weights(batch, n), mu, sigma)

    def cotangent(self, shape):
        """Zero for about a third of the rows, which the kernels skip."""
        return self.normal(*shape) * (self.uniform(0, 1, *shape[:1], *[1] * len(shape[1:])) > 0.3)


def interpolate(draw, points, levels):
    """A level is its axes, its sizes, and its table's rows and channels."""
    tables = [draw.normal(*level[2:]) for level in levels]
    x, footprint = draw.uniform(-0.1, 1.1, 4, points), draw.uniform(0, 0.5, points) ** 3
    levels = [GridLevel(*level[:2]) for level in levels]
    return lambda tables, *rest: grid.interpolate(tables, levels, *rest), (tables, x, footprint)


def read_along_rays(draw, batch, n, sizes):
    def read(voxels, origins, directions, t, radius, time):
        return grid.read_along_rays(voxels, origins, directions, t, radius, 0.3, time)

    rays = draw.normal(*batch, 3), draw.normal(*batch, 3), draw.uniform(0, 1.5, *batch, n) ** 4
    time = draw.uniform(-0.1, 1.1, *batch, 1) if len(sizes) == 4 else None
    return read, (jnp.asarray(draw.normal(*sizes)), *rays, draw.uniform(1, 2, *batch, 1), time)


def decode(draw, rays, n, channels, width):
    shapes = [(sum(channels), width), (width,), (width, 1), (1,), (width, width), (width, 3), (3,)]
    layers = decoder.Layers(*(draw.normal(*shape) / 4 for shape in shapes))
    features = [draw.normal(rays * n, c) for c in channels]
    return decoder.decode, (layers, features, draw.normal(rays, width))


def adam_update(draw, size, apply):
    def update(*arrays):
        step = adam.AdamStep(0.1, jnp.array(3), 0.9, 0.99, 1e-8, 0.5, 0.01, jnp.array(apply))
        return adam.adam_update(*jax.lax.stop_gradient(arrays), step)

    return update, (draw.normal(size), draw.normal(size), draw.normal(size) ** 2, draw.normal(size))


def squared_norm(draw, shape):
    return adam.squared_norm, (draw.normal(*shape),)


def compute_weights(draw, batch, n):
    density = draw.weights(batch, n) * np.exp(3 * draw.normal(*batch, n))
    return volume.compute_weights, (density, draw.edges(batch, n), draw.normal(*batch, 3))


def composite(draw, batch, n):
    return volume.composite, (draw.weights(batch, n), draw.normal(*batch, n, 3), draw.normal(3))


def resample(draw, batch, n, m, padding):
    args = draw.edges(batch, n), draw.weights(batch, n), draw.edges((), m - 1, 0, 1)
    return functools.partial(stepfun.resample, padding=padding), args


def interlevel_loss(draw, batch, n, m):
    coarse = draw.edges(batch, n), draw.weights(batch, n)
    return losses.interlevel_loss, (*coarse, draw.edges(batch, m, 1, 7), draw.weights(batch, m))


def distortion(draw, batch, n):
    return losses.distortion, (draw.edges(batch, n), draw.weights(batch, n))


def sample_mixture(draw, batch, n, m):
    return mixture.sample_mixture, (draw.mixture(batch, n), draw.edges(batch, m - 1, 0, 1))


def distribution_kl(draw, batch, n, m, exact):
    kl = functools.partial(losses.distribution_kl, epsilon=1e-3, exact_gradient=exact)
    return kl, (draw.mixture(batch, n), draw.edges(batch, m, 1.8, 6.2), draw.weights(batch, m))


XYZ = (0, 1, 2)
# The first of each kind is large enough for several tasks.
CASES = [
    (
        interpolate,
        2311,
        [(XYZ, (5, 6, 7), 210, 8), (XYZ, (40,) * 3, 256, 4), ((3, 1), (4, 9), 40, 6)],
    ),
    (interpolate, 3, [((2, 0), (30, 20), 101, 1), ((3, 2, 1), (2, 2, 90), 77, 24)]),
    (read_along_rays, (301,), 37, (5, 6, 7)),
    (read_along_rays, (2, 3), 1, (3, 4, 1, 5)),
    (decode, 131, 7, (8, 3, 4, 2), 37),
    (decode, 1, 45, (1,), 64),
    (adam_update, 140_001, True),
    (adam_update, 5, False),
    (squared_norm, (1001, 141)),
    (compute_weights, (301,), 37),
    (compute_weights, (), 1),
    (composite, (3, 101), 19),
    (resample, (301,), 64, 19, 0.01),
    (resample, (7, 2), 3, 1, 0.0),
    (interlevel_loss, (301,), 53, 16),
    (interlevel_loss, (9,), 1, 3),
    (distortion, (3, 101), 19),
    (sample_mixture, (301,), 19, 17),
    (distribution_kl, (301,), 19, 16, True),
    (distribution_kl, (2, 5), 3, 5, False),
]
NAMES = [f"{case[0].__name__}-{i}" for i, case in enumerate(CASES)]


def make(case, seed=0):
    """The function, its arguments and a cotangent for its result."""
    draw = Draw(seed)
    function, args = case[0](draw, *case[1:])
    cotangent = jax.tree.map(
        lambda x: draw.cotangent(x.shape), jax.eval_shape(lambda: function(*args))
    )
    return function, args, cotangent


def with_gradients(function, native):
    """Compiles `function`'s result and its gradients for all arguments."""

    def run(args, cotangent):
        result, pull_back = jax.vjp(function, *args)
        return result, pull_back(cotangent)

    def run_natively(args, cotangent):
        with kernels.active():
            return run(args, cotangent)

    return jax.jit(run_natively if native else run)


def assert_close(found, expected, tolerance=2e-4):
    """Within `tolerance` of each value, plus that much of its array's root mean square."""
    assert jax.tree.structure(found) == jax.tree.structure(expected)
    for a, b in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        atol = tolerance * np.sqrt(np.mean(np.square(b)))
        np.testing.assert_allclose(a, b, tolerance, atol, equal_nan=False, strict=True)
