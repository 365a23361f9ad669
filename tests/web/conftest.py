import contextlib

import pytest

from hushsum._web.live.routes import LivePage, page_address
from support.browser import chromium


@pytest.fixture(scope="package")
def browser():
    with chromium() as started:
        yield started


@pytest.fixture
def site():
    with contextlib.closing(LivePage(page_address("0"))) as serving:
        yield serving
