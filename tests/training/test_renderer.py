"""Whole pictures, against the method applied to every ray at once."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from ddnerf_jax.cameras.pixels import pixel_rays
from ddnerf_jax.errors import UserError
from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.training.renderer import Renderer


def camera_of(run, width=13, height=9):
    return run.rig.cameras.take([2]).resized(width, height)


@pytest.fixture(scope="module")
def levels(trained):
    run = load_run(trained, step=20)
    y, x = np.indices((9, 13))

    @jax.jit
    def direct(params):
        rays = pixel_rays(camera_of(run), run.space, 0 * x, x, y)
        return run.settings.method.apply(params, rays, 0.5).levels

    return jax.tree.map(np.asarray, direct(run.params))


@pytest.mark.parametrize(("chunk", "microbatch_size"), [(1, 0), (50, 16), (8192, 0)])
def test_any_chunk_gives_the_methods_picture(trained, levels, chunk, microbatch_size):
    run = load_run(
        trained, 20, gin_params=[f"Config.microbatch_size = {microbatch_size}"], chunk=chunk
    )
    rendering, (coarse, fine) = run.render(camera_of(run)), levels
    assert_allclose(rendering.color, fine.color(1.0), atol=1e-5)
    assert_allclose(rendering.acc, fine.acc, atol=1e-5)
    assert_allclose(rendering.distance * run.space.scale, fine.distance, atol=1e-4)
    assert_allclose(rendering.coarse_distance * run.space.scale, coarse.distance, atol=1e-4)


def test_it_compiles_once_for_every_size_and_checkpoint(trained, monkeypatch):
    traces, on_device = [], Renderer._on_device
    monkeypatch.setattr(Renderer, "_on_device", lambda *a: traces.append(1) or on_device(*a))
    run = load_run(trained, gin_params=["Config.microbatch_size = 16"], chunk=50)
    newest = run.render(camera_of(run)).color
    assert run.render(camera_of(run, 3, 5)).color.shape == (5, 3, 3)
    run.reload(20)
    assert not np.allclose(run.render(camera_of(run)).color, newest)
    assert len(traces) == 1
    with pytest.raises(UserError, match="one at a time"):
        run.render(run.rig.cameras)


def test_skip_empty_leaves_out_just_the_rays_that_the_coarse_pass_finds_faint(trained, levels):
    coarse, fine = levels
    threshold = np.sort(coarse.acc, axis=None)[58:60].mean()
    run = load_run(trained, 20, gin_params=[f"Config.skip_empty = {threshold}"], chunk=50)
    rendering, skipped = run.render(camera_of(run)), coarse.acc < threshold
    assert 0 < skipped.sum() < skipped.size and fine.acc.min() > 0.01
    assert_allclose(rendering.acc, np.where(skipped, 0, fine.acc), atol=1e-5)
    assert_allclose(rendering.color, np.where(skipped[..., None], 1, fine.color(1.0)), atol=1e-5)
    assert np.isfinite(rendering.distance).all()


@pytest.mark.parametrize("stride", [2, 5, 7])
def test_skip_stride_leaves_out_the_pixels_among_faint_probes(trained, levels, stride):
    coarse, fine = levels
    probed = [(y, x) for y in (*range(0, 8, stride), 8) for x in (*range(0, 12, stride), 12)]
    threshold = np.sort([coarse.acc[at] for at in probed])[-2:].mean()
    y, x = max(probed, key=lambda at: coarse.acc[at])
    near = np.zeros((9, 13), bool)  # The last row and column stand for the next probes.
    y, x = (-(-at // stride) * stride for at in (y, x))
    near[max(y - stride + 1, 0) : y + stride, max(x - stride + 1, 0) : x + stride] = True
    bindings = [f"Config.skip_empty = {threshold}", f"Config.skip_stride = {stride}"]
    run = load_run(trained, 20, gin_params=bindings, chunk=50)
    rendering, shown = run.render(camera_of(run)), near & (coarse.acc >= threshold)
    assert shown.any() and not near.all()
    assert_allclose(rendering.color, np.where(shown[..., None], fine.color(1.0), 1), atol=1e-5)
    expected = np.where(near, coarse.distance, run.space.far)
    assert_allclose(rendering.coarse_distance * run.space.scale, expected, atol=1e-4)


def test_a_picture_whose_probes_all_find_nothing_is_the_background(trained):
    run = load_run(trained, 20, gin_params=["Config.skip_empty = 1", "Config.skip_stride = 3"])
    rendering = run.render(camera_of(run))
    assert (rendering.color == 1).all() and not rendering.acc.any()
