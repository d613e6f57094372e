import pytest

from adapters.store.store import open_store


@pytest.fixture(params=["sqlite", "postgresql"])
def location(request, tmp_path):
    if request.param == "sqlite":
        return tmp_path / "a store?.db"
    return request.getfixturevalue("postgres").new_database()


@pytest.fixture
async def store(location):
    async with open_store(location) as store:
        yield store


@pytest.fixture
async def other(store, location):
    """The same store, as another process has it."""
    async with open_store(location) as other:
        yield other
