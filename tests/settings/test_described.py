"""What follows from the keys' descriptions, and the released spellings."""

import dataclasses

import pytest

from ddnerf_jax import Config, MipNerf, Model, keys, load_settings
from ddnerf_jax.compat import names
from ddnerf_jax.settings import Settings


def test_a_key_appended_to_model_is_written():
    longer = dataclasses.make_dataclass("Model", [("added", int, 7)], bases=(Model,), frozen=True)
    settings = load_settings(["mipnerf"])
    method = MipNerf(longer(), settings.method.mlp)
    assert "Model.added = 7\n" in Settings(settings.config, method).to_gin()


def test_every_trait_that_a_key_needs_belongs_to_some_method():
    files = (["nerfpp"], ["ddnerf_pp"], ["blender"], ["decoupled"], ["fast"])
    traits = set().union(*(load_settings(each).method.traits for each in files))
    assert set().union(*(key.needs for key in keys.all_keys().values())) <= traits


def test_a_shipped_weight_for_grids_reaches_another_field_only_if_the_user_binds_it(tmp_path):
    assert load_settings(["real360", "fast"]).config.near_camera_loss_mult > 0
    assert load_settings(["real360", "small"]).config.near_camera_loss_mult == 0
    bound = load_settings(["real360", "small"], ["Config.near_camera_loss_mult = 0.5"])
    (tmp_path / "config.gin").write_text(bound.to_gin())
    assert load_settings([tmp_path / "config.gin"]).config.near_camera_loss_mult == 0.5


def test_a_grid_has_no_coarse_colour_to_weigh():
    (warning,) = load_settings(["blender", "fast"], ["Config.coarse_loss_mult = 0.5"]).warnings
    assert "Config.coarse_loss_mult" in warning and "grid" in warning


@pytest.mark.parametrize(
    ("bindings", "sampler"),
    [
        (["Config.model = 'ddnerf'"], "ddnerf"),
        (["Config.model = 'mipnerf'"], "histogram"),
        (["Config.sampler = 'hierarchical'", "Config.model = 'mipnerf'"], "hierarchical"),
    ],
)
def test_the_model_is_the_old_spelling_of_a_grids_sampler(tmp_path, bindings, sampler):
    settings = load_settings(["fast"], bindings)
    assert settings.config.sampler == sampler and not settings.warnings
    assert "Config.model" not in settings.bindings()
    (tmp_path / "mine.gin").write_text("\n".join(["include 'fast.gin'", *bindings]))
    assert load_settings([tmp_path / "mine.gin"]).config.sampler == sampler


def test_mipnerf_sums_the_channels_except_in_a_run_of_format_1(tmp_path):
    new = load_settings(["mipnerf"])
    assert (new.config.channel_reduction, load_settings().config.channel_reduction) == (
        "sum",
        "mean",
    )
    lines = new.to_gin().replace("microbatch_size", "piece_size").splitlines()
    old = [line for line in lines if "sampler" not in line and "channel_reduction" not in line]
    (tmp_path / "config.gin").write_text("\n".join(old))
    assert load_settings([tmp_path / "config.gin"]).config.channel_reduction == "mean"


@pytest.mark.parametrize(("old", "new"), names.KEYS["Config"].items())
def test_a_renamed_key_keeps_its_old_spelling(old, new):
    value = 1 if old == "piece_size" else 0.125
    for config in (
        Config(**{old: value}),
        dataclasses.replace(Config(), **{old: value}),
        load_settings([], [f"Config.{old} = {value}"]).config,
    ):
        assert getattr(config, old) == getattr(config, new) == value
