"""DDNeRF and mip-NeRF as wholes, on tiny networks."""

import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from ddnerf_jax.core import losses, mixture
from ddnerf_jax.core.passes import Level, Noise
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.errors import UserError
from ddnerf_jax.fields.mlp import MLP
from ddnerf_jax.keys import keys_of
from ddnerf_jax.model_keys import Model
from ddnerf_jax.models import DDNerf, MipNerf
from ddnerf_jax.samplers import depth_distribution as ddnerf
from ddnerf_jax.samplers.placement import Intervals
from ddnerf_jax.settings import load_settings
from tests.core.quick import jit

TINY = MLP(net_depth=1, net_width=8, net_width_condition=4, net_activation=jnp.tanh)


def build(name, **bindings):
    model = Model(**{"num_samples": 4, "max_deg_point": 3, "deg_view": 1, **bindings})
    return DDNerf(model, TINY, TINY.clone()) if name == "ddnerf" else MipNerf(model, TINY)


def make_rays(bounds=((2, 6),) * 6):
    near, far = np.float32(bounds).T[..., None]
    origins, directions = np.float32(np.random.default_rng(0).normal(size=(2, len(near), 3)))
    viewdirs = directions / np.linalg.norm(directions, axis=-1, keepdims=True)
    ones = np.ones_like(near)
    return Rays(origins, directions, viewdirs, 0.01 * ones, ones, near, far)


def make_variables(method):
    rng = np.random.default_rng(1)
    shapes = jax.eval_shape(method.init, jax.random.key(0), make_rays())
    return jax.tree.map(lambda x: np.float32(rng.normal(0, 0.4, x.shape)), shapes)


def make_noise(method, rays):
    rng, count = np.random.default_rng(2), len(rays.near)
    return tuple(
        Noise(np.float32(rng.random((count, n + 1))), np.float32(rng.normal(size=(count, n))))
        for n in method.samples()
    )


def colour_loss(level):
    return losses.squared_error(level.color(1.0), jnp.full(3, 0.3)).sum()


def reached(grads):
    """The networks that a gradient reaches."""
    return {k for k, tree in grads["params"].items() if any(map(np.any, jax.tree.leaves(tree)))}


@pytest.mark.parametrize(
    ("name", "bindings"),
    [
        ("ddnerf", {"max_deg_point": 16}),
        ("ddnerf", {"stop_level_grad": False, "resample_padding": 0, "max_deg_point": 16}),
        ("ddnerf", {"num_samples": 1, "log_spacing": True, "contract": True}),
        ("mipnerf", {"num_levels": 3, "stop_level_grad": False, "resample_padding": 0}),
        ("mipnerf", {"num_levels": 1, "lindisp": True, "use_viewdirs": False}),
        ("mipnerf", {"num_samples": 1, "ray_shape": "cylinder"}),
    ],
)
def test_awkward_rays_give_finite_values_and_gradients(name, bindings):
    method = build(name, **bindings)
    rays = make_rays([(2, 6), (0, 1), (0, 0), (3.3, 3.3), (0.7, 0.700001), (0, 1e-9), (0, 1e4)])

    def total(variables, noise):
        prediction = method.apply(variables, rays, 0.5, noise)
        loss = sum(colour_loss(level) + level.distance.sum() for level in prediction.levels)
        return loss + sum(term.sum() for term in prediction.losses.values()), prediction

    gradient = jit(jax.grad(total, has_aux=True))
    variables, noise = make_variables(method), make_noise(method, rays)
    first = variables["params"]["coarse" if name == "ddnerf" else "mlp"]
    raws = [-1e4, 0, 30] if name == "ddnerf" else [0]
    densities = [-1e4, -85, -40, -22, 0, 1e4]
    for density, mu, sigma in itertools.product(densities, raws, raws):
        first["output"]["bias"][3:] = [mu, sigma] if name == "ddnerf" else []
        for others, jitter in itertools.product([0, density], [None, 0, 1 - 2**-24]):
            for network in variables["params"].values():
                network["density"]["bias"][:] = density if network is first else others
            edge = tuple(n._replace(jitter=np.full_like(n.jitter, jitter or 0)) for n in noise)
            grads, prediction = gradient(variables, noise if jitter is None else edge)
            case = (density, others, mu, sigma, jitter)
            assert all(np.isfinite(x).all() for x in jax.tree.leaves((grads, prediction))), case
            assert len(prediction.levels) == method.model.num_levels
            for level in jax.device_get(prediction.levels):
                assert (np.diff(level.t) >= 0).all() and (level.weights >= 0).all(), case
            if density == -1e4:
                assert_allclose(prediction.levels[0].distance, rays.far[:, 0])


@pytest.mark.parametrize("name", ["ddnerf", "mipnerf"])
def test_any_batch_shape_and_vmap_agree(name):
    method, rays = build(name), make_rays()
    variables, noise = make_variables(method), make_noise(method, rays)

    def render(rays, noise):
        return method.apply(variables, rays, 0.5, noise)

    grid = jax.tree.map(lambda x: x.reshape(2, 3, -1), (rays, noise))
    # Under vmap the method sees one ray, with no batch axis.
    mapped, batched = jit(jax.vmap(render))(rays, noise), jit(render)(*grid)
    for a, b in zip(jax.tree.leaves(mapped), jax.tree.leaves(batched), strict=True):
        assert b.shape == (2, 3, *a.shape[1:])
        assert_allclose(a, np.reshape(np.asarray(b), a.shape), atol=1e-4)


def test_noise_is_uniform_normal_and_independent():
    def draw(method):
        return lambda: jax.vmap(method.draw_noise)(jax.random.split(jax.random.key(0), 2000))

    coarse, fine = jax.device_get(jit(draw(build("ddnerf", density_noise=2.0)))())
    for noise in (coarse, fine):
        assert stats.kstest(noise.jitter.ravel(), stats.uniform.cdf).statistic < 0.03
        assert stats.kstest(noise.density.ravel(), stats.norm(0, 2).cdf).statistic < 0.03
    assert_allclose(np.corrcoef(np.hstack([*coarse, *fine]).T), np.eye(18), atol=0.1)
    assert [noise.density for noise in jax.eval_shape(draw(build("ddnerf")))] == [None, None]


def test_each_part_of_the_noise_moves_its_own_pass():
    method, rays = build("ddnerf"), make_rays()
    variables, noise = make_variables(method), make_noise(method, rays)
    render = jit(lambda noise: method.apply(variables, rays, 0.5, noise).levels)

    def moved(level, part):
        changed = list(noise)
        changed[level] = noise[level]._replace(**{part: getattr(noise[level], part) / 2})
        pairs = zip(render(noise), render(tuple(changed)), strict=True)
        return [
            not np.array_equal(x, y) for a, b in pairs for x, y in zip(a[3:], b[3:], strict=True)
        ]

    # Coarse edges, coarse weights, fine edges, fine weights.
    assert moved(0, "jitter") == [True, True, True, True]
    assert moved(0, "density") == [False, True, True, True]
    assert moved(1, "jitter") == [False, False, True, True]
    assert moved(1, "density") == [False, False, False, True]


def gradient_of(term, **bindings):
    method = build("ddnerf", reg_min=0, reg_max=0, **bindings)
    return jit(jax.grad(lambda v: term(method.apply(v, make_rays()))))(make_variables(method))


@pytest.mark.parametrize("trains_weights", [True, False])
def test_de_gradient_reaches_mu_sigma_and_perhaps_density_but_no_colour(trains_weights):
    grads = gradient_of(lambda p: p.losses["de"].sum(), de_trains_weights=trains_weights)
    assert reached(grads) == {"coarse"}
    coarse = grads["params"]["coarse"]
    assert np.any(coarse["density"]["kernel"]) == trains_weights
    assert list(np.asarray(coarse["output"]["bias"]) != 0) == [False, False, False, True, True]


@pytest.mark.parametrize(("stop", "networks"), [(True, {"fine"}), (False, {"coarse", "fine"})])
def test_fine_colour_reaches_the_coarse_network_only_on_request(stop, networks):
    grads = gradient_of(lambda p: colour_loss(p.levels[1]), stop_level_grad=stop)
    assert reached(grads) == networks


F_DD = mixture.Mixture(
    t=jnp.array([2.0, 3, 4, 5, 6]),
    weights=jnp.array([0.0, 0.5, 0.1, 0]),
    mu=jnp.array([0.5, 0.1, 0.8, 0.5]),
    sigma=jnp.array([0.1, 0.4, 0.2, 0.1]),
)
MAX_BLURRED, BLURRED = [0.25, 0.5, 0.3, 0.05], [0.05, 0.41, 0.13, 0.01]


@pytest.mark.parametrize(
    ("bindings", "progress", "weights", "u"),
    [
        ({}, 0, MAX_BLURRED, 1.7),
        ({}, 0.09, MAX_BLURRED, 1.628),
        ({}, 0.11, BLURRED, 1.612),
        ({}, 1, BLURRED, 1.1),
        ({"max_blur_until": 0, "uncertainty_init": 3}, 0, BLURRED, 3),
        ({"max_blur_until": 1, "uncertainty_final": 1}, 1, MAX_BLURRED, 1),
        ({"uncertainty_until": 1}, 0.5, BLURRED, 1.4),
    ],
)
def test_smoothing_follows_its_schedules(bindings, progress, weights, u):
    smoothed = ddnerf.smooth(Model(**bindings), F_DD, progress, 0.01)
    assert_allclose(smoothed.weights, np.add(weights, 0.01), rtol=1e-5)
    assert_allclose(smoothed.sigma, u * F_DD.sigma, rtol=1e-5)


@pytest.mark.parametrize("from_mu", [False, True])
def test_coarse_depth(from_mu):
    t, weights, mu, sigma = jax.device_get(F_DD)
    within = mu if from_mu else stats.truncnorm.mean(-mu / sigma, (1 - mu) / sigma, mu, sigma)
    depth = jit(lambda: ddnerf.depth(Model(depth_from_mu=from_mu), F_DD, make_rays([(2, 6)])))()
    assert_allclose(depth, np.average(t[:-1] + within, weights=weights), rtol=1e-5)


@pytest.mark.parametrize(
    ("n", "bindings", "strength"),
    [
        (4, {}, 0.12),
        (16, {}, 1 / 16),
        (128, {}, 0.01),
        (16, {"reg_scale": 0.8, "reg_max": 0.1, "reg_per_interval": True}, 0.05 / 16),
    ],
)
def test_regulariser_strength(n, bindings, strength):
    t, empty = np.linspace(2, 6, n + 1), np.zeros(n)

    def loss(t, empty, penalty):
        estimate = ddnerf.Estimate(mixture.mixture_from_raw(t, empty, empty, empty), None, penalty)
        return ddnerf.de_loss(Model(**bindings), estimate, Level(t, t, t, t, empty))

    assert_allclose(jit(loss)(t, empty, 3.0), 3 * strength, rtol=1e-6)


# For each binding, another value and what must change with it.
CHANGES = {
    "min_sigma": (0.2, {"edges", "depth", "de"}),
    "max_blur_until": (0.9, {"edges", "de"}),
    "uncertainty_init": (3.0, {"edges", "de"}),
    "uncertainty_final": (2.0, {"edges", "de"}),
    "uncertainty_until": (0.2, {"edges", "de"}),
    "pin_end_edges": (False, {"edges", "de"}),
    "reg_scale": (0.2, {"de"}),
    "reg_min": (0.11, {"de"}),
    "reg_max": (0.05, {"de"}),
    "reg_per_interval": (True, {"de"}),
    "de_epsilon": (0.1, {"de"}),
    "de_normalized": (True, set()),  # Pinned fine edges span all of f_dd.
    "de_trains_weights": (False, {"slope"}),
    "de_exact_gradient": (False, {"slope"}),
    "depth_from_mu": (True, {"depth"}),
    "constant_sigma": (0.1, {"edges", "depth", "de"}),
}


VARIABLES = make_variables(build("ddnerf"))


@functools.cache
def observe(**bindings):
    method, rays = build("ddnerf", **{"reg_scale": 0.4, **bindings}), make_rays()
    variables, noise = VARIABLES, make_noise(method, rays)

    def run(variables, rays, noise):
        (coarse, fine), terms = method.apply(variables, rays, 0.5, noise)
        return {"edges": fine.t, "depth": coarse.distance, "de": terms["de"]}

    return jit(run)(variables, rays, noise)


@functools.cache
def de_slope(**bindings):
    def loss(f_dd):
        t = jnp.linspace(2, 6, 4)
        estimate = ddnerf.Estimate(f_dd, None, jnp.zeros(()))
        return ddnerf.de_loss(Model(**bindings), estimate, Level(t, t, t, t, jnp.ones(3)))

    return np.concatenate(jit(jax.grad(loss))(F_DD))


@pytest.mark.parametrize("name", [k for k, key in keys_of(Model).items() if "ddnerf" in key.needs])
def test_each_ddnerf_binding_changes_what_it_should(name):
    value, expected = CHANGES[name]
    before, after = observe(), observe(**{name: value})
    changed = {k for k in before if not np.allclose(before[k], after[k], rtol=0, atol=1e-4)}
    assert changed == expected - {"slope"}
    if "slope" in expected:
        assert not np.allclose(de_slope(), de_slope(**{name: value}), atol=1e-3)


def test_normalising_lowers_the_de_loss_of_free_edges():
    free, normalized = (observe(pin_end_edges=False, **b) for b in ({}, {"de_normalized": True}))
    assert np.all(normalized["de"] < free["de"] - 1e-3)


def test_pinned_coarse_edges_span_the_ray_and_the_rest_are_jittered_as_before():
    rays = make_rays()
    noise = make_noise(build("ddnerf"), rays)[0]
    free, pinned = (
        Intervals(Model(pin_coarse_edges=pin)).uniform(rays, 4, noise).edges
        for pin in (False, True)
    )
    assert np.all(free[:, 0] > 2) and np.all(free[:, -1] < 6)
    assert np.all(pinned[:, 0] == 2) and np.all(pinned[:, -1] == 6)
    assert np.array_equal(free[:, 1:-1], pinned[:, 1:-1])


@pytest.mark.parametrize(
    ("files", "pinned"),
    [
        ([], False),  # As in a stored run, whose file lacks the key.
        *(([scene], True) for scene in ("blender", "llff", "real360", "tanks_and_temples")),
        (["blender", "mipnerf"], False),  # Google's program.
        (["blender", "small", "mipnerf"], True),
    ],
)
def test_which_shipped_files_pin_the_coarse_edges(files, pinned):
    assert load_settings(files).method.model.pin_coarse_edges is pinned


@pytest.mark.parametrize("files", [["llff"], ["llff", "small"]])
def test_shipped_files_leave_no_mass_outside_the_kl_and_keep_the_regulariser(files):
    model = load_settings(files).method.model
    assert (model.pin_end_edges or model.de_normalized) and model.reg_scale == 1


@pytest.mark.parametrize(
    "bindings",
    [
        {"resample_padding": 1.0},
        {"lindisp": True},
        {"log_spacing": True, "log_spacing_gamma": 3.0},
        {"ray_shape": "cylinder"},
        {"contract": True},
        {"min_deg_point": 1, "max_deg_point": 4},
        {"disable_integration": True},
        {"density_bias": 1.0},
        {"density_activation": jnp.exp},
    ],
    ids=lambda bindings: next(iter(bindings)),
)
def test_shared_bindings_move_the_fine_edges(bindings):
    assert not np.allclose(observe()["edges"], observe(**bindings)["edges"], rtol=0, atol=1e-3)


def test_mipnerf_reads_none_of_the_bindings_that_it_says_it_ignores():
    def program(**bindings):
        method = build("mipnerf", **bindings)
        return jax.jit(method.apply).lower(make_variables(method), make_rays()).as_text()

    traits, keys = build("mipnerf").traits, keys_of(Model)
    ignored = {k: v for k, (v, _) in CHANGES.items() if not keys[k].needs <= traits}
    assert len(ignored) == len(CHANGES)
    assert program() == program(**{**ignored, "reg_max": 0.5})


def test_ddnerf_refuses_other_than_two_levels():
    build("ddnerf").check()
    with pytest.raises(UserError, match="Model.num_levels is 3"):
        build("ddnerf", num_levels=3).check()


@pytest.mark.parametrize(
    "bindings",
    [
        {"num_samples": 0},
        {"min_deg_point": 16},
        {"reg_min": 0.5},
        {"lindisp": True, "log_spacing": True},
    ],
)
def test_impossible_bindings_are_named(bindings):
    with pytest.raises(UserError, match=f"Model.{next(iter(bindings))}"):
        Model(**bindings)
