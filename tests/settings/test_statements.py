"""Gin's syntax, and files as editors save them."""

import pytest

from ddnerf_jax.errors import UserError
from ddnerf_jax.settings import load_settings


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_encodings_and_line_ends(tmp_path, encoding, newline):
    text = newline.join(["Config.seed = 3  # 360°", "", "Config.factor = \\", "  2"])
    (tmp_path / "a.gin").write_bytes(text.encode(encoding))
    config = load_settings([tmp_path / "a.gin"]).config
    assert (config.seed, config.factor) == (3, 2)


def test_macros_take_their_last_value(tmp_path):
    (tmp_path / "a.gin").write_text("N = 4\nM = %N\nConfig.seed = %M\nConfig.factor = %N\n")
    config = load_settings([tmp_path / "a.gin"], ["N = 6"]).config
    assert (config.seed, config.factor) == (6, 6)


def test_includes_are_found_beside_the_file_or_among_the_shipped(tmp_path):
    (tmp_path / "base.gin").write_text("include 'mipnerf.gin'\nConfig.seed = 1\nConfig.factor = 2")
    (tmp_path / "a.gin").write_text("include 'base.gin'\nConfig.seed = 3\n")
    config = load_settings([tmp_path / "a.gin"]).config
    assert (config.model, config.seed, config.factor) == ("mipnerf", 3, 2)


def test_later_files_and_then_bindings_override(tmp_path):
    (tmp_path / "a.gin").write_text("Config.seed = 1\nConfig.factor = 1\nConfig.llffhold = 1\n")
    (tmp_path / "b.gin").write_text("Config.seed = 2\nConfig.factor = 2\n")
    config = load_settings([tmp_path / "a.gin", tmp_path / "b.gin"], [" Config.seed=3"]).config
    assert (config.seed, config.factor, config.llffhold) == (3, 2, 1)


def test_a_folder_does_not_hide_a_shipped_name(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mipnerf").mkdir()
    assert load_settings(["mipnerf"]).config.model == "mipnerf"


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("Config.sed = 1", "a.gin, line 2: there is no key Config.sed"),
        ("Config.model = mipnerf", "a.gin is not valid Gin at 'Config.model = mipnerf'"),
        ("Config.white_bkgd = false", "True or False capitalised"),
        ("Config.model = 'mipnerf", "not valid Gin"),
        ("Config.seed = [1,", "not valid Gin"),
        ("Config.seed", "not valid Gin"),
        ("Config.seed = %N", "line 2: the macro %N has no value"),
        ("N = %N\nConfig.seed = %N", "the macro %N has no value"),
        (
            "MLP.net_activation = @flax.nn.rule",
            "@flax.nn.rule is unknown. Use one of @flax.nn.relu",
        ),
        ("MLP.net_activation = @flax.nn.relu()", "Leave out the brackets"),
        ("include 'a.gin'", "includes itself"),
        ("include 'b.gin'", "no Gin file b.gin. Give a path, or a shipped name: blender"),
        ("import absent_module", "a.gin: No module named 'absent_module'"),
    ],
)
def test_a_mistake_in_a_file_is_placed(tmp_path, line, message):
    (tmp_path / "a.gin").write_text(f"Config.factor = 2\n{line}\n")
    with pytest.raises(UserError, match=message) as caught:
        load_settings([tmp_path / "a.gin"])
    assert "\n" not in str(caught.value)
