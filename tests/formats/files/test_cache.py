import os

import pytest

from scheduler.core.limits import Limits
from scheduler.formats.files import graph_cache as cache
from scheduler.formats.files import graphs
from scheduler.formats.files.graphs import read_graph
from tests.formats.samples import edges_of

CONTENT = "a b 0.5\nc b\nc c\n"
EDGES = {("a", "b"): 0.5, ("c", "b"): None}


@pytest.fixture
def store(tmp_path, folder):
    folder.limits = Limits(min_cached_bytes=0)
    return tmp_path / "cache"


def test_a_second_start_does_not_parse_and_warns_as_the_first(folder, store, monkeypatch):
    folder.read(read_graph, CONTENT, cache=store)
    warnings = folder.warnings
    monkeypatch.delattr(graphs, "read_edge_list")
    assert edges_of(read_graph(folder.path, folder.reading(cache=store))) == EDGES
    assert folder.warnings == warnings != []


def test_a_change_that_keeps_size_and_date_is_seen_and_replaces_the_entry(folder, store):
    folder.read(read_graph, CONTENT, cache=store)
    before = folder.path.stat()
    os.utime(folder.save(CONTENT.replace("a", "z")), ns=(before.st_atime_ns, before.st_mtime_ns))
    assert ("z", "b") in edges_of(read_graph(folder.path, folder.reading(cache=store)))
    assert len(list(store.iterdir())) == 1


def test_a_changed_option_is_seen(folder, store):
    folder.read(read_graph, CONTENT, cache=store)
    assert ("b", "a") in edges_of(folder.read(read_graph, CONTENT, cache=store, edge_direction="flows"))


def test_damage_anywhere_in_an_entry_is_harmless(folder, store):
    folder.read(read_graph, CONTENT, cache=store)
    (entry,) = store.iterdir()
    whole = entry.read_bytes()
    for place in range(0, len(whole), 61):
        for damaged in (whole[:place], whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :]):
            entry.write_bytes(damaged)
            assert edges_of(folder.read(read_graph, CONTENT, cache=store)) == EDGES


def test_a_folder_that_cannot_be_made_is_harmless(folder, store):
    store.write_text("a file")
    assert edges_of(folder.read(read_graph, CONTENT, cache=store / "below")) == EDGES


def test_the_cache_is_bounded_and_leaves_other_files_alone(folder, store):
    store.mkdir()
    (store / "graph-mine.npz").touch()
    for number in range(cache.MAX_ENTRIES + 3):
        folder.path = folder.path.with_name(f"{number}.csv")
        folder.read(read_graph, CONTENT, cache=store)
    assert len(list(store.iterdir())) == cache.MAX_ENTRIES + 1
    assert (store / "graph-mine.npz").exists()
