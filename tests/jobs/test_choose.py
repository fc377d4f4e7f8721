import pytest

from ddnerf_jax import Config, load_settings
from ddnerf_jax.jobs.choose import choose
from ddnerf_jax.synthetic import write_scene
from ddnerf_jax.training.loop import progress_at


@pytest.mark.parametrize(
    "scene, file, factor",
    [("lego", "blender", 2), ("fern", "llff", 8), ("truck", "real360", 1), ("fox", "real360", 4)],
)
def test_real_scenes_get_their_file_and_a_factor_for_a_cpu(shared, scene, file, factor):
    assert choose(shared / "data" / scene, []) == ([file, "fast"], [f"Config.factor={factor}"])


def test_the_users_own_choices_stand(tmp_path):
    write_scene(tmp_path, size=16, train=6)
    assert choose(tmp_path, ["Config.seed=1"]) == (["blender", "fast"], ["Config.factor=1"])
    assert choose(tmp_path, ["Config.factor=2"]) == (["blender", "fast"], [])
    assert choose(tmp_path, ["MLP.net_width=8"]) == ([], [])
    assert choose(tmp_path, ["Config.model='mipnerf'"]) == ([], [])


def test_a_length_in_steps_or_minutes_replaces_an_earlier_files():
    assert load_settings(["fast"]).config.max_minutes > 0
    assert load_settings(["fast"], ["Config.max_steps=7"]).config.max_minutes == 0
    assert load_settings(["small"], ["Config.max_minutes=60"]).config.max_steps == 1_000_000
    both = load_settings(["small"], ["Config.max_minutes=60", "Config.max_steps=7"]).config
    assert (both.max_minutes, both.max_steps) == (60, 7)


def test_schedules_fill_the_time_between_start_up_and_the_last_save():
    config = Config(max_minutes=1)
    found = [progress_at(config, 0, seconds, idle=16) for seconds in (0, 16, 36, 56, 99)]
    assert found == [0, 0, 0.5, 1, 1]
