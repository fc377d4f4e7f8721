"""Output that the stream's encoding cannot hold is escaped."""

import contextlib
import io

import pytest

from ddnerf_jax import console
from tests.jobs.running import ddnerf


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "utf-8"])
def test_a_library_message_is_escaped(encoding):
    text, stream = "é 场景 \udcff", io.TextIOWrapper(io.BytesIO(), encoding, newline="\n")
    with contextlib.redirect_stdout(stream), contextlib.redirect_stderr(stream):
        console.say(text)
        console.warn(text)
    expected = f"{text}\nWarning: {text}\n".encode(encoding, "backslashreplace")
    assert stream.buffer.getvalue() == expected


def test_a_commands_error_is_escaped(tmp_path):
    stream = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    with contextlib.redirect_stderr(stream):
        assert ddnerf("inspect", "--data_dir", tmp_path / "场景") == 1
    assert rb"\u573a\u666f" in stream.buffer.getvalue()
