"""Which settings a stored run opens with."""

import json

import pytest

from ddnerf_jax import Config, UserError, load_scene, load_settings
from ddnerf_jax.compat import format_1
from ddnerf_jax.settings.reading import load_with_texts
from ddnerf_jax.store import folder


def test_a_format_1_run_from_before_its_shipped_file_was_retuned_keeps_its_settings(tmp_path):
    files = ["blender", "decoupled"]
    stored = load_settings(files, ["Motion.sizes = [32]", "Config.batch_size = 64"])
    (tmp_path / "config.gin").write_text(stored.to_gin())

    settings, changes = folder.read_settings(tmp_path, files, ["Config.seed = 3"], training=True)
    assert list(stored.differences(settings)) == ["Config.seed"] and len(changes) == 1
    assert "keeps its own settings" in settings.warnings[0]
    with pytest.raises(UserError, match=r"Motion\.channels"):
        folder.read_settings(tmp_path, files, ["Motion.channels = 3"], training=True)
    with pytest.raises(UserError, match=r"Config\.field"):
        folder.read_settings(tmp_path, ["blender", "fast"], [], training=True)


def test_a_format_1_run_reads_a_retuned_file_as_it_was_even_through_an_include(tmp_path):
    (tmp_path / "mine.gin").write_text("include 'detailed.gin'")
    stored = load_with_texts([tmp_path / "mine.gin"], [], format_1.SHIPPED_TEXTS)
    assert stored.differences(load_settings(["detailed"]))
    (tmp_path / "config.gin").write_text(stored.to_gin())
    assert folder.read_settings(tmp_path, [tmp_path / "mine.gin"], [], training=True)[1] == []


def test_a_shipped_file_means_what_it_meant_when_the_run_began(tmp_path):
    then = {"blender": "MLP.net_width = 24\nConfig.lr_init = 0.5"}
    stored = load_with_texts(["llff"], [], then)  # It includes `blender`.
    (tmp_path / "config.gin").write_text(stored.to_gin())
    (tmp_path / "run.json").write_text(json.dumps({"gin_files": stored.shipped_texts}))
    settings, changes = folder.read_settings(tmp_path, ["llff"], [], training=True)
    assert not changes and (settings.method.fine.net_width, settings.config.lr_init) == (24, 0.5)
    with pytest.raises(UserError, match=r"MLP\.net_width"):
        folder.read_settings(tmp_path, ["llff", "small"], [], training=True)


def test_a_run_records_its_shipped_files(tiny_scene, tmp_path):
    scene = load_scene(tiny_scene, Config())
    record = folder.Record(tiny_scene, "", scene.space, scene.rig)
    folder.write(tmp_path, record, load_settings(["llff"]))
    folder.write(tmp_path, record, load_settings(["mipnerf"]), resuming=True)
    assert set(folder.recorded_texts(tmp_path)) == {"blender", "llff", "mipnerf"}


@pytest.mark.parametrize(
    "binding",
    [
        "Model.density_bias = 0.0",
        "Model.density_activation = @flax.nn.relu",
        "Model.rgb_activation = @flax.nn.relu",
        "MLP.net_activation = @flax.nn.tanh",
        "Config.sampler = 'histogram'",
    ],
)
def test_what_would_reinterpret_the_weights_cannot_change(tmp_path, binding):
    (tmp_path / "config.gin").write_text(load_settings().to_gin())
    with pytest.raises(UserError, match=binding.split()[0]):
        folder.read_settings(tmp_path, [], [binding], training=False)
