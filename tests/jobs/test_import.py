"""Runs made from checkpoints of mip-NeRF's own program."""

import jax
import numpy as np
import pytest
from flax import serialization, traverse_util
from numpy.testing import assert_allclose

from ddnerf_jax.cameras.space import Space
from ddnerf_jax.core.rays import Rays
from ddnerf_jax.data.scene import load_scene
from ddnerf_jax.jobs.run import load_run
from ddnerf_jax.store import checkpoints
from tests.data import scenes
from tests.jobs.running import TINY, ddnerf, logged, params, refusal
from tests.reference import reference

SHAPES = [(12, 8), (8, 1), (8, 8), (17, 4), (4, 3)]  # The layers of tiny.gin.


def write_checkpoint(folder, step=1000, layers=None, adam=False, scale=0.3):
    rng = np.random.default_rng(step)
    layers = layers or {
        f"Dense_{i}": {"kernel": scale * rng.normal(size=shape), "bias": np.zeros(shape[1])}
        for i, shape in enumerate(SHAPES)
    }
    target, state = {"params": {"MLP_0": layers}}, {"step": np.array(step, np.int32)}
    if adam:
        state["param_states"] = jax.tree.map(
            lambda x: {"grad_ema": -x, "grad_sq_ema": x**2}, target
        )
    folder.mkdir(exist_ok=True)
    content = serialization.msgpack_serialize({"optimizer": {"target": target, "state": state}})
    (folder / f"checkpoint_{step}").write_bytes(content)
    return folder


def importing(source, scene, *bindings, gin=TINY):
    flags = ["--checkpoint", source, "--data_dir", scene, "--train_dir", source.with_name("run")]
    return ["import-mipnerf", *flags, *(["--gin_file", gin] if gin else []), *params(*bindings)]


def imported(tmp_path, scene, *bindings):
    assert ddnerf(*importing(write_checkpoint(tmp_path / "theirs"), scene, *bindings)) == 0
    return load_run(tmp_path / "run")


def test_real_weights_render_as_they_did(tiny_scene, tmp_path):
    arrays = traverse_util.unflatten_dict(reference("mipnerf_model"), "/")
    write_checkpoint(tmp_path / "theirs", 900)
    source = write_checkpoint(tmp_path / "theirs", 10000, arrays["params"]["MLP_0"])
    sizes = ["MLP.net_width = 32", "MLP.net_width_condition = 16", "MipNerfModel.num_samples = 16"]
    assert ddnerf(*importing(source, tiny_scene, *sizes, gin=None)) == 0
    run = load_run(tmp_path / "run")
    fine = jax.jit(run.settings.method.apply)(run.params, Rays(**arrays["rays"])).levels[-1]
    assert run.step == 10000
    assert_allclose(fine.color(1.0), arrays["fine"]["color"], atol=1e-4)


def test_a_blender_scene_stays_in_the_users_frame(tmp_path):
    poses = scenes.POSES.copy()
    poses[..., 3] = 3 * poses[..., 3] + [1, 2, 3]
    scene = scenes.blender(tmp_path / "scene", poses)
    run = imported(tmp_path, scene, "Config.near = 5", "Config.far = 20")
    assert load_scene(scene, run.settings.config).space.scale != 1
    assert run.space == Space("bounded", 5, 20)
    assert_allclose(run.rig.cameras.camtoworld, poses[scenes.TRAIN], atol=1e-5)
    assert_allclose(run.scene().cameras("test").camtoworld, poses[scenes.TEST], atol=1e-5)


def test_a_multiscale_scene_keeps_its_own_bounds(tmp_path):
    scene = scenes.multicam(tmp_path / "scene")
    assert imported(tmp_path, scene, "Config.far = 9").space == Space("bounded", 2, 6)


def test_an_llff_scene_is_in_ndc(tmp_path, capfd):
    poses = np.tile(np.eye(4)[:3], (9, 1, 1))
    poses[:, :2, 3] = np.random.default_rng(0).uniform(1, 2, (9, 2))
    scene = scenes.llff(tmp_path / "scene", poses)
    command = importing(write_checkpoint(tmp_path / "theirs"), scene)
    assert "Config.near = 0, Config.far = 1" in refusal(capfd, *command)
    space = imported(tmp_path, scene, "Config.near = 0.", "Config.far = 1.").space
    assert (space.kind, space.near, space.far) == ("forward_facing", 0, 1)
    assert_allclose([space.scale, *space.ndc], [1 / (0.75 * 2), -40 / 16, -40 / 12], rtol=1e-6)
    assert_allclose(space.centre, poses[..., 3].mean(0))


@pytest.mark.parametrize("adam", [False, True])
def test_an_imported_run_trains_on(tiny_scene, tmp_path, capsys, adam):
    folder = tmp_path / "run"
    assert ddnerf(*importing(write_checkpoint(tmp_path / "theirs", adam=adam), tiny_scene)) == 0
    run = load_run(folder)
    start = checkpoints.load(folder, run.settings.method).state
    kernel, mu, nu = (tree["params"]["mlp"]["view_0"]["kernel"] for tree in start[:3])
    assert_allclose([mu, nu], adam * np.array([-kernel, kernel**2]), rtol=1e-6)

    assert ddnerf("train", "--train_dir", folder, *params("Config.max_steps = 1010")) == 0
    output = capsys.readouterr().out
    assert "Resuming from step 1000" in output and "skipped" not in output
    assert logged(folder)["train/bad_steps"][1010].simple_value == 0
    end = checkpoints.load(folder, run.settings.method)
    assert (end.state.updates, end.adam_start) == ((1010, 0) if adam else (10, 1000))
    assert load_run(folder).space == run.space


def test_what_cannot_be_imported_is_refused(tiny_scene, tmp_path, capfd):
    source = write_checkpoint(tmp_path / "theirs")
    (tmp_path / "cut").write_bytes((source / "checkpoint_1000").read_bytes()[:300])
    (tmp_path / "number").write_bytes(b"7")
    for command, message in [
        (importing(source, tiny_scene, "Config.spherify = True"), "Config.spherify"),
        (importing(source, tiny_scene, "MLP.net_width = 16"), "Set MLP.net_width to 8"),
        (importing(source, tiny_scene, "Config.model = 'ddnerf'"), "Leave Config.model"),
        (importing(source, scenes.colmap(tmp_path / "can")), "read as a colmap scene"),
        (importing(tmp_path / "cut", tiny_scene), "not a whole mip-NeRF checkpoint"),
        (importing(tmp_path / "number", tiny_scene), "not a whole mip-NeRF checkpoint"),
        (importing(tmp_path / "none", tiny_scene), "no checkpoint_<step> file"),
        (importing(write_checkpoint(tmp_path / "nan", scale=np.nan), tiny_scene), "not finite"),
        ([*importing(source, tiny_scene), "--train_dir", source], "mip-NeRF's own folder"),
    ]:
        assert message in refusal(capfd, *command)
    assert not (tmp_path / "run").exists()
    assert ddnerf(*importing(source, tiny_scene)) == 0
    assert "already holds a run" in refusal(capfd, *importing(source, tiny_scene))
