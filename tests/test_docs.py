"""The manual keeps up with the code."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import ddnerf_jax
from ddnerf_jax import keys
from ddnerf_jax.compat import names
from ddnerf_jax.settings import reference

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
LIBRARY = PAGES[ROOT / "docs" / "library.md"]


def test_the_page_of_keys_is_current_and_every_key_has_its_line():
    assert PAGES[ROOT / "docs" / "keys.md"] == reference.page(), reference.__doc__
    assert [name for name, key in keys.all_keys().items() if not key.doc] == []


def test_every_key_that_the_docs_name_exists():
    classes = "|".join(keys.CLASSES)
    named = re.findall(rf"\b({classes})\.([a-z_0-9]+)\b(?![*(<])", "".join(PAGES.values()))
    assert len(named) > 50
    assert {".".join(names.current_key(*key)) for key in named if key[1] != "x"} - set(
        keys.all_keys()
    ) == set()


def test_every_public_name_exists_and_is_documented():
    for name in ddnerf_jax.__all__:
        assert callable(getattr(ddnerf_jax, name)) and re.search(rf"`{name}\b", LIBRARY), name


def test_links_lead_somewhere():
    for page, text in PAGES.items():
        for target in re.findall(r"\]\((?!http)([^)#]+)", text):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("section", ["Modules", "Pure functions"])
def test_the_examples_own_assertions_hold(section):
    code = re.search(rf"## {section}.*?```python\n(.*?)```", LIBRARY, re.DOTALL)[1]
    assert "assert" in code
    exec(code, {})


def test_the_code_that_the_docs_point_to_exists():
    text = PAGES[ROOT / "docs" / "method.md"] + PAGES[ROOT / "docs" / "architecture.md"]
    ours = "\n".join(line.split("|", 2)[-1] for line in text.splitlines())  # Not mip-NeRF's column.
    paths = re.findall(
        r"`((?:core|cameras|samplers|fields|models|machine|store|training)(?:\.\w+)+)`", ours
    )
    assert len(paths) > 30
    for path in paths:
        pkgutil.resolve_name(f"ddnerf_jax.{path}")


def test_the_functions_are_listed_with_their_arguments():
    listed = re.findall(r"`(\w+)\(([\w, ]+)\)`", LIBRARY.partition("## Pure functions")[2])
    assert len(listed) >= 20
    for name, arguments in listed:
        assert arguments.split(", ") == list(
            inspect.signature(getattr(ddnerf_jax, name)).parameters
        )
