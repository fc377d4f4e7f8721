import contextlib
import os
import shlex

import pytest

from benchmarks.standalone.program import Program
from ddnerf_jax.kernels import library


@pytest.fixture(scope="session")
def emulated():
    """The program that `make test-arm` names, which then stands in for the libraries."""
    if not (command := os.environ.get("DDNERF_TEST_KERNELS")):
        yield None
        return
    with contextlib.closing(Program(shlex.split(command))) as program:
        yield program
        assert program.timings, "No kernel was run."


@pytest.fixture(autouse=True)
def built(monkeypatch, emulated):
    """Skips without the kernels, except in CI, which must fail if they did not build."""
    monkeypatch.delenv(library.SWITCH, raising=False)
    if emulated:
        monkeypatch.setattr(library, "chosen", lambda: emulated)
        monkeypatch.setattr(library, "supported", lambda: [emulated.variant])
    try:
        library.chosen()
    except library.Unavailable as reason:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(reason))
