import pytest_asyncio

from tests.evengrid.dashboard.support import chromium


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def shared_browser():
    async with chromium():
        yield
