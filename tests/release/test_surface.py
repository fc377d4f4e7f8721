"""Every name, argument, Gin key and flag of release 0fc9020 is still there. More may be added."""

import json

import pytest

import ddnerf_jax as dd
from tests.release import pinned, surface

RELEASE = json.loads((pinned.FIXTURES / "surface.json").read_text())


def assert_old_calls_work(now, then):
    """Arguments keep their place and default. Those that are new have defaults."""

    def keeps(new, old):
        return new == old or ("=" not in old and new.startswith(f"{old}="))

    positional = [old for old in then if not old.startswith("*")]
    assert len(now) >= len(then) and all(map(keeps, now, positional)), (now, then)
    for old in then[len(positional) :]:
        assert any(keeps(new.removeprefix("*, "), old.removeprefix("*, ")) for new in now), old
    assert all("=" in new for new in now if new not in then), (now, then)


@pytest.mark.parametrize("statement", RELEASE["imports"])
def test_an_import_gives_what_takes_the_same_arguments(statement):
    now = surface.arguments(surface.imported(statement))
    assert_old_calls_work(now, RELEASE["imports"][statement])
    if statement.startswith("from ddnerf_jax import"):
        assert statement.split()[-1] in dd.__all__


def test_the_documented_methods_take_the_same_arguments(tmp_path):
    pinned.unpack("ddnerf_mlp", tmp_path)
    now = surface.methods(dd.load_run(tmp_path / "run"))
    for name, then in RELEASE["methods"].items():
        assert_old_calls_work(now[name], then)


def in_force(*bindings):
    return dd.load_settings([], bindings).to_gin()


@pytest.mark.parametrize("key", RELEASE["gin_keys"])
def test_a_gin_key_has_its_default_and_is_read(key):
    method, default, other = RELEASE["gin_keys"][key]
    assert in_force(*method, f"{key} = {default}") == in_force(*method)
    if other is not None:
        assert in_force(*method, f"{key} = {other}") != in_force(*method)


def test_gin_references_scopes_and_aliases_are_read():
    references = RELEASE["gin_references"]
    assert len({in_force(f"MLP.net_activation = {each}") for each in references}) == len(references)
    assert in_force("MipNerfModel.num_samples = 5") == in_force("Model.num_samples = 5")
    assert len({in_force(f"{scope}MLP.net_width = 5") for scope in ("", "coarse/", "fine/")}) == 3


@pytest.mark.parametrize("name", RELEASE["gin_files"])
def test_a_shipped_gin_file_is_found_by_name(name):
    assert dd.load_settings([name]).to_gin() != in_force()


def test_the_keys_of_fit_image_have_their_defaults():
    from ddnerf_jax.jobs.fit_image.keys import read_keys

    assert read_keys([], RELEASE["fit_image_keys"]) == read_keys([], [])


@pytest.mark.parametrize("command", RELEASE["flags"])
def test_a_command_has_its_flags(command):
    now, then = surface.flags()[command], RELEASE["flags"][command]
    for flag, (takes, default, required, choices) in now.items():
        if flag in then:
            assert [takes, default] == then[flag][:2], flag
            assert not choices or (then[flag][3] and set(then[flag][3]) <= set(choices)), flag
        assert not required or (flag in then and then[flag][2]), f"{flag} is newly required"
    assert not then.keys() - now.keys()
