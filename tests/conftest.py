from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """The folder of real scenes and reference values, which lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("needs the real scenes and reference values in ../shared")
    return folder
