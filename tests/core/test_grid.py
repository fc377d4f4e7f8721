import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from ddnerf_jax.core import contraction, encoding, grid, spacing, stepfun, volume
from ddnerf_jax.core.fusion import barrier
from ddnerf_jax.fields import planes

RANDOM = np.random.default_rng(0)
POINTS = np.concatenate([RANDOM.random((3, 50)), np.zeros((3, 1)), np.ones((3, 1))], 1, dtype="f")


def read_hashed(table, x, size, footprint=None):
    return grid.interpolate([table], [grid.GridLevel((0, 1, 2), (size,) * 3)], x, footprint)[0]


def read_plane(plane, u, v):
    return planes.read_planes([plane], [(0, 1)], jnp.stack([u, v]))[0]


def interpolated(table, points):
    at = points * (len(table) - 1)
    channels = np.moveaxis(table, -1, 0)
    return np.stack([map_coordinates(c, at, order=1, mode="nearest") for c in channels], -1)


def test_planes_are_a_product_of_bilinear_reads():
    xy, xz, yz = three = list(RANDOM.normal(size=(3, 7, 7, 2)).astype("f"))
    expected = interpolated(xy, POINTS[:2]) * interpolated(xz, POINTS[::2])
    expected *= interpolated(yz, POINTS[1:])
    np.testing.assert_allclose(jax.jit(planes.read_volume)(three, POINTS), expected, atol=1e-5)


def test_a_table_with_room_for_every_point_is_trilinear():
    cube = RANDOM.normal(size=(5, 5, 5, 2)).astype("f")
    found = jax.jit(read_hashed, static_argnums=2)(cube.reshape(-1, 2), POINTS, 5)
    np.testing.assert_allclose(found, interpolated(cube, POINTS), atol=1e-5)


def test_a_level_fades_as_a_sample_grows_from_one_cell_to_two():
    cells = np.array([0, 1, 1.5, 2, np.inf], "f")
    found = read_hashed(jnp.ones((125, 1)), POINTS[:, :5], 5, cells / 4)
    np.testing.assert_allclose(found[:, 0], [1, 1, 0.5, 0, 0], atol=1e-6)


def test_a_stride_gives_every_nth_ray_that_multiple_of_its_gradient():
    table, x = RANDOM.normal(size=(125, 2)).astype("f"), POINTS[:, :48].reshape(3, 8, 6)
    levels = [grid.GridLevel((0, 1, 2), (5, 5, 5))]

    def gradients(stride):
        def loss(table, x):
            strided = x[:, ::stride] if stride > 1 else None
            return jnp.sum(grid.interpolate_rays([table], levels, x, None, strided, stride)[0] ** 2)

        return jax.jit(jax.grad(loss, (0, 1)))(table, x)

    (table_all, x_all), (table_some, x_some) = gradients(1), gradients(3)
    np.testing.assert_allclose(table_some, table_all, atol=1e-5)
    np.testing.assert_allclose(x_some, x_all * 3 * (np.arange(8) % 3 == 0)[:, None], atol=1e-4)


def test_spherical_harmonics_are_orthonormal():
    v = RANDOM.normal(size=(100_000, 3))
    found = np.asarray(encoding.spherical_harmonics(v / np.linalg.norm(v, axis=1)[:, None], 3))
    np.testing.assert_allclose(found.T @ found / len(v), np.eye(15), atol=0.02)


def test_a_tpu_picks_by_mask_what_others_gather():
    values, index = RANDOM.random((4, 6), "f"), RANDOM.integers(0, 8, (4, 9))
    expected = np.take_along_axis(values, np.minimum(index, 5), axis=-1)
    np.testing.assert_array_equal(stepfun._pick_by_mask(values, index), expected)
    for platform, gathers in (("tpu", False), ("cuda", True)):
        text = jax.export.export(jax.jit(stepfun.pick), platforms=[platform])(values, index)
        assert ("stablehlo.gather" in text.mlir_module()) == gathers


def test_a_small_table_is_used_evenly():
    points = RANDOM.random((3, 4000)).astype("f")
    use = jax.jit(jax.grad(lambda t: read_hashed(t, points, 40).sum()))(jnp.zeros((32, 1)))
    np.testing.assert_allclose(use, 4000 / 32, rtol=0.2)


def test_a_plane_may_be_oblong_and_has_the_slopes_of_its_formula():
    def bilinear(plane, u, v):
        return jax.scipy.ndimage.map_coordinates(plane[..., 0], [3 * u, 5 * v], order=1)[:, None]

    plane, (u, v, weight) = RANDOM.normal(size=(4, 6, 1)).astype("f"), POINTS[:, :50]
    ours, theirs = (
        jax.jit(jax.value_and_grad(lambda *a, f=f: weight @ f(*a)[:, 0], (0, 1, 2)))(plane, u, v)
        for f in (read_plane, bilinear)
    )
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-4), ours, theirs)


def test_nearest_reads_the_voxel_that_holds_the_point():
    cube = RANDOM.normal(size=(4, 4, 4)).astype("f")
    i, j, k = np.minimum((POINTS * 4).astype(int), 3)
    np.testing.assert_array_equal(jax.jit(grid.read_nearest)(cube, POINTS), cube[i, j, k])


def test_total_variation_of_a_ramp_is_its_squared_slope():
    ramp = np.broadcast_to(3.0 * np.arange(5)[:, None, None], (5, 5, 2))
    assert grid.total_variation(ramp) == pytest.approx(9)


def test_all_of_space_fits_the_cube_and_the_middle_keeps_its_shape():
    inner = 4 * POINTS - 2
    np.testing.assert_allclose(
        contraction.contract_to_cube(inner, 2.0, 0.25), 0.5 + inner / 5, atol=1e-6
    )
    line = np.array([[1.0], [-0.5], [0.2]]) * np.geomspace(1, 1e4, 200)
    x = np.asarray(contraction.contract_to_cube(line, 2.0, 0.25))
    assert np.all(np.diff(x[0]) > 0) and np.all((x > 0) & (x < 1))
    assert x[0, -1] == pytest.approx(1, abs=1e-4)


def test_s_to_t_undoes_t_to_s():
    t = jnp.geomspace(0.01, 100, 50)
    s = spacing.t_to_s(t, 2.0)
    assert s.max() < 4
    np.testing.assert_allclose(spacing.s_to_t(s, 2.0), t, rtol=1e-4)


@pytest.mark.parametrize("n", [32, 33, 64, 65, 97])
def test_long_rays_are_searched_as_numpy_does(n):
    t = np.sort(RANDOM.random((5, n + 1)).round(2), -1).astype("f")
    x = np.concatenate([RANDOM.uniform(-0.1, 1.1, (5, 30)), t], -1, dtype="f")
    index, _ = jax.jit(stepfun.locate)(t, x)
    expected = [np.searchsorted(a[1:-1], b, side="right") for a, b in zip(t, x, strict=True)]
    np.testing.assert_array_equal(index, expected)


def test_a_barrier_changes_neither_value_nor_gradient():
    x = jnp.array([[-2.0, 3.0], [1.0, 5.0]])
    np.testing.assert_array_equal(jax.jit(jax.vmap(barrier))(x), x)
    np.testing.assert_array_equal(barrier(x.astype(int)), x)
    np.testing.assert_array_equal(jax.grad(lambda x: jnp.sum(barrier(x) ** 2))(x), 2 * x)


def test_capped_exp_is_finite_and_can_come_back_from_its_cap():
    assert volume.capped_exp(2.0) == pytest.approx(np.exp(2))
    value, slope = jax.value_and_grad(volume.capped_exp)(500.0)
    assert value == slope == pytest.approx(np.exp(12))
