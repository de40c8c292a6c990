"""The database's version, and files that are not ours."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path

import pytest

from scheduler.bluesky.names import LIKE
from scheduler.bluesky.store import VERSION, Store
from scheduler.core.errors import InputError
from tests.bluesky import wire
from tests.bluesky.reading import Reading


def written(path, script):
    with closing(sqlite3.connect(path)) as connection:
        connection.executescript(script)
    return path


def layout(store):
    return sorted(store.column("SELECT sql FROM sqlite_master WHERE sql IS NOT NULL"))


@pytest.mark.parametrize("version", range(1, VERSION + 1))
def test_a_sample_of_every_version_opens_and_goes_on(tmp_path, store, version):
    sample = (Path(__file__).parent / f"samples/{version}.sql").read_text()
    with closing(Store(written(tmp_path / "old.db", sample))) as old:
        assert (layout(old), old.bind_feed(None)) == (layout(store), wire.FEED)
        reading = Reading(old)
        assert (reading.tracker.cursor, reading.sent()) == (3, ["share ben masts"])
        assert reading.commit("cal", wire.repost(wire.uri("ben", "1"))) == ["share cal masts"]
        assert reading.commit("ana", wire.delete(LIKE, "like")) == ["unguard ana", "unfollow ana ben"]


def test_a_later_version_is_refused(store):
    store.execute(f"PRAGMA user_version = {VERSION + 1}")
    with pytest.raises(InputError, match=f"it has version {VERSION + 1}"):
        Store(store.path)


def test_another_file_is_refused_and_left_as_it_was(tmp_path, catalogue):
    for path in (catalogue, written(tmp_path / "other.db", "CREATE TABLE mine (a)")):
        before = path.read_bytes()
        with pytest.raises(InputError, match=f"{path.name}: .*database"):
            Store(path)
        assert path.read_bytes() == before


def test_only_its_owner_can_read_it(store):
    store.set_fact("any", 1)
    assert {path.stat().st_mode & 0o777 for path in store.path.parent.iterdir()} == {0o600}


def test_several_commands_can_create_it_at_once(tmp_path):
    def open_and_ask(number):
        with closing(Store(tmp_path / f"{number // 3}.db")) as store:
            return store.value("PRAGMA journal_mode")

    with ThreadPoolExecutor(3) as pool:
        assert set(pool.map(open_and_ask, range(30))) == {"wal"}
