"""The manual keeps up with the code."""

import re
from pathlib import Path

import pytest

import ddnerf_jax
from ddnerf_jax.settings.reading import KEYS

ROOT = Path(__file__).resolve().parents[1]
PAGES = {path: path.read_text() for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
LIBRARY = PAGES[ROOT / "docs" / "library.md"]


def test_every_key_is_documented():
    text = "".join(PAGES.values())
    assert [key for key in KEYS if not re.search(rf"[`.]{key.split('.')[1]}[` ]", text)] == []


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
