import pytest

from ddnerf_jax import UserError, load_settings
from ddnerf_jax.training import folder


def test_a_run_from_before_its_shipped_file_was_retuned_keeps_its_settings(tmp_path):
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
