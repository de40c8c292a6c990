from contextlib import closing

import pytest

from scheduler.bluesky.store import Store
from tests.bluesky import wire
from tests.bluesky.fake import FakeNetwork


@pytest.fixture
def network():
    with FakeNetwork() as fake:
        yield fake


@pytest.fixture
def store(tmp_path):
    with closing(Store(tmp_path / "bridge.db")) as opened:
        opened.execute("PRAGMA synchronous = OFF")
        yield opened


@pytest.fixture
def catalogue(tmp_path):
    path = tmp_path / "catalogue.csv"
    path.write_text(wire.CATALOGUE)
    return path
