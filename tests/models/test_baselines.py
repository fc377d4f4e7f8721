"""NeRF, NeRF++ and the hybrid."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddnerf_jax.settings import load_settings
from tests.core.quick import jit
from tests.models.test_methods import colour_loss, make_noise, make_rays, make_variables, reached

TINY = [
    *("MLP.net_depth = 1", "MLP.net_width = 8", "MLP.net_width_condition = 4"),
    *("MLP.net_activation = @flax.nn.tanh", "Model.num_samples = 5", "Model.max_deg_point = 2"),
]


def build(name, *bindings):
    return load_settings(["small", name], [*TINY, *bindings]).method


def sizes(method):
    params = jax.eval_shape(method.init, jax.random.key(0), make_rays())["params"]
    return {name: sum(p.size for p in jax.tree.leaves(network)) for name, network in params.items()}


def set_field(variables, network, density, grey):
    """Makes a network give one raw density and one raw colour everywhere."""
    for layer, bias in (("density", density), ("output", grey)):
        variables["params"][network][layer]["kernel"][:] = 0
        variables["params"][network][layer]["bias"][:] = bias


@pytest.mark.parametrize(
    ("files", "count", "samples", "faithful"),
    [(["blender"], 595_844, (64, 192), True), (["blender", "small"], 23_844, (16, 48), False)],
)
def test_nerfs_size(files, count, samples, faithful):
    method = load_settings([*files, "nerf"]).method
    assert (sizes(method), method.samples()) == ({"coarse": count, "fine": count}, samples)
    assert method.model.huge_last_delta == faithful
    assert (method.model.density_activation is jax.nn.relu) == faithful


@pytest.mark.parametrize(
    ("binding", "networks", "count"),
    [
        ("Model.use_encoding = False", ["coarse", "fine"], 595_844 - 2 * 60 * 256 - 24 * 128),
        ("Model.use_viewdirs = False", ["coarse", "fine"], 595_844 - 65_792 - 36_352 + 128 * 3),
        ("Model.num_levels = 1", ["fine"], 595_844),
    ],
)
def test_nerfs_ablations_lose_the_right_parameters(binding, networks, count):
    assert sizes(load_settings(["nerf"], [binding]).method) == dict.fromkeys(networks, count)


@pytest.mark.parametrize("huge", [False, True])
def test_nerf_in_even_fog(huge):
    method = build("nerf", f"Model.huge_last_delta = {huge}", "Config.random_background = False")
    variables, rays = make_variables(method), make_rays()
    for network in ("coarse", "fine"):
        set_field(variables, network, 1.0, 0.0)  # A density of log 2.
    coarse, fine = jax.device_get(jit(method.apply)(variables, rays).levels)
    assert_allclose(coarse.t[0], [2.4, 3.2, 4, 4.8, 5.6, 6], rtol=1e-6)
    assert fine.t.shape == (6, 16) and all(map(np.all, map(np.isin, coarse.t, fine.t)))
    assert (np.median(fine.t, axis=-1) < 4).all() or huge  # Drawn to where the weight is.
    length = (6 - fine.t[:, 0]) * np.linalg.norm(rays.directions, axis=-1)
    assert_allclose(fine.acc, 1 if huge else 1 - 0.5**length, rtol=1e-5)


@pytest.mark.parametrize("name", ["nerfpp", "ddnerf_pp"])
def test_the_outside_shows_through_the_inside_and_every_network_learns(name):
    method = build(name, "Model.pin_end_edges = True", "Model.rgb_padding = 0")
    # Three cameras are inside the sphere and three outside. One ray starts beyond it.
    rays = make_rays([(0, 8), (0.1, 8), (30, 40)] * 2)
    origins = rays.origins / np.linalg.norm(rays.origins, axis=-1, keepdims=True)
    rays = rays._replace(origins=origins * np.float32([0, 0.5, 0.9, 1.01, 3, 3])[:, None])
    variables, noise = make_variables(method), make_noise(method, rays)
    noise = tuple(part._replace(density=0 * part.density) for part in noise)

    def total(variables):
        levels, terms = method.apply(variables, rays, 0.5, noise)
        return sum(map(colour_loss, levels)) + sum(t.sum() for t in terms.values()), (levels, terms)

    gradient = jit(jax.grad(total, has_aux=True))
    grads, (levels, terms) = jax.device_get(gradient(variables))
    assert all(np.isfinite(x).all() for x in jax.tree.leaves((grads, levels, terms)))
    assert reached(grads) == {"coarse", "fine", "outer_coarse", "outer_fine"}
    assert set(terms) == ({"de"} if name == "ddnerf_pp" else set())
    assert all((np.diff(level.t) >= 0).all() for level in levels)
    # Three coarse intervals inside and two outside, for the ray from the centre.
    radii = levels[0].t[0] * np.linalg.norm(rays.directions[0])
    assert len(radii) == 7 and radii[3] < 1.0001 and radii[4] > 1 and radii[5] > 2

    set_field(variables, "fine", 1.0, -30)  # Black fog of density log 2,
    set_field(variables, "outer_fine", 1e4, 30)  # in front of a white wall.
    _, ((_, fine), _) = jax.device_get(gradient(variables))
    length = 1 - fine.t[0, 0] * np.linalg.norm(rays.directions[0])
    assert_allclose(fine.foreground[0], 0.5**length, rtol=1e-4)
    assert_allclose(fine.foreground[2], 1, rtol=1e-4)
    assert_allclose(fine.acc, 1, rtol=1e-4)
    assert (fine.distance <= rays.far[:, 0] * 1.0001).all()
