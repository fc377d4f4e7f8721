import os

import pytest


@pytest.fixture(scope="module")
def chromium():
    from benchmarks import browser

    if not browser.find_chromium():
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs Chromium on the PATH")
    with browser.chromium() as started:
        yield started
