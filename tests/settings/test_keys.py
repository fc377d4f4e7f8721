"""The keys, their defaults and their checks, and the shipped files."""

import itertools

import gin
import jax
import pytest

from ddnerf_jax.errors import UserError
from ddnerf_jax.settings import load_settings
from ddnerf_jax.shipped import shipped_files

# Each of mip-NeRF's keys: its default there, and another value.
MIPNERF = {
    "Config": {
        "batching": ("all_images", "single_image"),
        "batch_size": (4096, 1024),
        "factor": (0, 3),
        "spherify": (False, True),
        "render_path": (False, True),
        "llffhold": (8, 4),
        "lr_init": (5e-4, 1e-3),
        "lr_final": (5e-6, 1e-5),
        "lr_delay_steps": (2500, 0),
        "lr_delay_mult": (0.01, 1),
        "grad_max_norm": (0, 0.1),
        "grad_max_val": (0, 0.2),
        "max_steps": (1000000, 10),
        "save_every": (100000, 5),
        "print_every": (100, 1),
        "gc_every": (10000, 7),
        "test_render_interval": (1, 2),
        "disable_multiscale_loss": (False, True),
        "randomized": (True, False),
        "near": (2, 0.0),
        "far": (6, 9.0),
        "coarse_loss_mult": (0.1, 1.0),
        "weight_decay_mult": (0, 0.5),
        "white_bkgd": (True, False),
    },
    "MipNerfModel": {
        "num_samples": (128, 8),
        "num_levels": (2, 1),
        "resample_padding": (0.01, 0.0),
        "stop_level_grad": (True, False),
        "use_viewdirs": (True, False),
        "lindisp": (False, True),
        "ray_shape": ("cone", "cylinder"),
        "min_deg_point": (0, -2),
        "max_deg_point": (16, 10),
        "deg_view": (4, 2),
        "density_activation": (jax.nn.softplus, jax.nn.relu),
        "density_noise": (0, 1.0),
        "density_bias": (-1, 0.0),
        "rgb_activation": (jax.nn.sigmoid, jax.nn.softplus),
        "rgb_padding": (0.001, 0.0),
        "disable_integration": (False, True),
    },
    "MLP": {
        "net_depth": (8, 2),
        "net_width": (256, 16),
        "net_depth_condition": (1, 2),
        "net_width_condition": (128, 8),
        "net_activation": (jax.nn.relu, jax.nn.sigmoid),
        "skip_layer": (4, 2),
        "num_rgb_channels": (3, 3),
        "num_density_channels": (1, 1),
    },
}
SPELLING = {getattr(jax.nn, name): f"@flax.nn.{name}" for name in ("relu", "sigmoid", "softplus")}
MIPNERF_LLFF = """\
Config.dataset_loader = 'llff'
Config.white_bkgd = False
Config.near = 0.
Config.far = 1.
Config.factor = 4
MipNerfModel.ray_shape = 'cylinder'
MipNerfModel.density_noise = 1.
"""


@pytest.mark.parametrize(
    ("cls", "name"), [(cls, name) for cls, keys in MIPNERF.items() for name in keys]
)
def test_mipnerfs_keys_have_its_defaults_and_take_effect(cls, name):
    def value(*bindings):
        settings = load_settings([], ["Config.model = 'mipnerf'", *bindings])
        assert not settings.warnings
        parts = settings.config, settings.method.model, settings.method.mlp
        return getattr(dict(zip(MIPNERF, parts, strict=True))[cls], name)

    default, other = MIPNERF[cls][name]
    assert value() == default
    assert value(f"{cls}.{name} = {SPELLING.get(other, repr(other))}") == other


def test_mipnerfs_own_files_give_ddnerf_unless_asked(tmp_path):
    (tmp_path / "llff.gin").write_text(MIPNERF_LLFF)
    (tmp_path / "multiblender.gin").write_text("")
    settings = load_settings([tmp_path / "llff.gin"])
    config, model = settings.config, settings.method.model
    assert (config.model, config.dataset_loader, config.factor) == ("ddnerf", "llff", 4)
    assert (config.near, config.far, config.background, config.ndc) == (0, 1, 0, True)
    assert (model.ray_shape, model.density_noise, settings.warnings) == ("cylinder", 1, ())
    assert load_settings([tmp_path / "multiblender.gin"]).config.dataset_loader == "auto"


def test_scopes_size_the_networks_apart_and_later_files_override_them(tmp_path):
    def widths(files, bindings):
        method = load_settings(files, bindings).method
        return method.coarse.net_width, method.fine.net_width

    file = tmp_path / "a.gin"
    file.write_text("coarse/MLP.net_width = 8\nMLP.net_width = 16\n")
    assert widths([file], []) == (8, 16)
    assert widths([file], ["fine/MLP.net_width = 32"]) == (8, 32)
    assert widths([file], ["MLP.net_width = 4"]) == (4, 4)


def test_a_full_size_binding_yields_to_an_earlier_size_even_through_an_include(tmp_path):
    def count(files, *bindings):
        return load_settings(files, bindings).method.model.num_samples

    (tmp_path / "mine.gin").write_text("include 'small.gin'\ninclude 'nerf.gin'\n")
    assert count(["blender", "nerf"]) == count(["nerf"], "MLP.net_width = 8") == 64
    assert count(["small", "nerf"]) == 16
    with pytest.raises(UserError, match="huge_last_delta"):
        count(["nerf", "small"])
    assert count([tmp_path / "mine.gin"]) == 16
    assert count(["small", "nerf"], "Model.num_samples = 3") == 3


def test_the_alias_and_its_key_override_each_other():
    for first, second in itertools.permutations(["Model", "MipNerfModel"]):
        bindings = [f"{first}.num_samples = 3", f"{second}.num_samples = 5"]
        assert load_settings([], bindings).method.model.num_samples == 5


@pytest.mark.parametrize("binding", ["Model.min_sigma = 0.1", "fine/MLP.net_width = 8"])
def test_a_binding_that_the_method_does_not_read_is_reported(binding):
    assert not load_settings([], [binding]).warnings
    (warning,) = load_settings([], ["Config.model = 'mipnerf'", binding]).warnings
    assert binding.split()[0] in warning


def test_written_settings_read_back_the_same(tmp_path):
    bindings = ["coarse/MLP.net_activation = @flax.nn.softplus", "fine/MLP.net_depth = 3"]
    settings = load_settings([], [*bindings, "Config.lr_init = 1.2345678912e-7"])
    (tmp_path / "config.gin").write_text(settings.to_gin())
    again = load_settings([tmp_path / "config.gin"])
    assert (again.config, again.bindings()) == (settings.config, settings.bindings())
    assert again.method.coarse.net_activation is jax.nn.softplus
    assert (again.method.coarse.net_depth, again.method.fine.net_depth) == (8, 3)
    assert not again.warnings


def test_gins_global_bindings_are_left_alone():
    load_settings([], ["Config.seed = 5"])
    assert "seed" not in gin.config_str()


def test_shipped_files_compose(tmp_path):
    scenes = ["blender", "llff", "tanks_and_temples", "real360", "multiblender"]
    sizes = ["small", "fast", "detailed"]
    others = sorted(set(shipped_files()) - {*scenes, *sizes})
    assert "mipnerf" in others
    for scene, size, other in itertools.product(scenes, [None, *sizes], [None, *others]):
        names = [name for name in (scene, size, other) if name]
        if size in ("fast", "detailed") and other in ("nerfpp", "ddnerf_pp"):
            with pytest.raises(UserError, match="Config.field is 'grid'"):
                load_settings(names)
            continue
        if size in ("fast", "detailed") and other == "nerf":
            assert load_settings(names).config.sampler == "hierarchical"
        settings = load_settings(names)
        (tmp_path / "config.gin").write_text(settings.to_gin())
        assert load_settings([tmp_path / "config.gin"]).bindings() == settings.bindings(), names
        if other == "nerf":  # The same command resumes it, though its file yields to a size.
            again = load_settings([tmp_path / "config.gin", *names])
            assert not settings.differences(again), names
        if other is None:
            assert settings.config.factor == load_settings([scene]).config.factor, names
        if len(names) == 1 or names[1:] == ["small"]:
            assert not settings.warnings, names


@pytest.mark.parametrize(
    ("bindings", "message"),
    [
        ("Config.batchsize = 8", "no key Config.batchsize. Did you mean Config.batch_size"),
        ("Config.num_samples = 8", "Did you mean Model.num_samples"),
        ("Nonsense.zzz = 8", "no key Nonsense.zzz"),
        ("batch_size = 8", "as in Config.batch_size"),
        ("middle/MLP.net_width = 8", "scope of middle/MLP.net_width"),
        ("fine/Config.seed = 8", "scope of fine/Config.seed"),
        ("Config.batch_size = '8'", "batch_size is '8'. Set it to a whole number"),
        ("Config.batch_size = True", "whole number"),
        ("Config.batch_size = 0", "at least 1"),
        ("Config.lr_init = 1e999", "Config.lr_init is inf"),
        ("Config.white_bkgd = 1", "True or False"),
        ("Config.model = 'nurf'", "Config.model is 'nurf'. Set it to 'ddnerf' or"),
        ("Config.model = 'nerfpp'", "Config.scene_kind is 'auto'. Set it to 'unbounded'"),
        ("include 'nerfpp'\nModel.num_samples = 1", "each side"),
        ("include 'ddnerf_pp'\nModel.num_levels = 1", "DDNeRF has two passes"),
        ("include 'nerf'\nModel.num_levels = 3", "one pass or two"),
        ("include 'nerf'\nConfig.random_background = True", "Model.huge_last_delta"),
        ("full_size/Model.num_sample = 8", "Did you mean Model.num_samples"),
        ("Model.ray_shape = 'ball'", "'cone' or 'cylinder'"),
        ("MLP.net_activation = 'relu'", "@flax.nn.relu"),
        ("Config.near = 7", "Set near below far.$"),
        ("Model.min_deg_point = 16", "below the second.$"),
        ("Model.num_levels = 3", "DDNeRF has two passes"),
    ],
)
def test_a_bad_binding_is_named_in_one_line(bindings, message):
    with pytest.raises(UserError, match=message) as caught:
        load_settings([], [bindings])
    assert "\n" not in str(caught.value)
