import os

import pytest

from ddnerf_jax.kernels import library


@pytest.fixture(autouse=True)
def built(monkeypatch):
    """Skips without the kernels, except in CI, which must fail if they did not build."""
    monkeypatch.delenv(library.SWITCH, raising=False)
    try:
        library.chosen()
    except library.Unavailable as reason:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(reason))
