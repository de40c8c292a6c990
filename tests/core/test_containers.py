"""The array containers, each against the Python container that it stands for."""

import random
import subprocess
import sys

import numpy as np
import pytest

from scheduler.core.arrays import kernel, texts
from scheduler.core.ledger.user_sets import UserSet, add_to_each, take_from_each
from scheduler.core.network.adjacency import Adjacency, put, remove
from scheduler.core.network.ids import UNKNOWN, IdTable
from scheduler.core.network.live_graph import shard_of
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.splicing import NOTHING, spliced


def test_names_tell_similar_ids_apart_as_they_grow():
    ids = ["7", "007", "", "NA", "é", "e\u0301", "a#b", *(f"u{n}" for n in range(300))]
    names = IdTable(texts(["skipped", *ids[:3]])[1:])
    assert [names.add(texts([name]))[0] for name in ids[3:]] == list(range(3, len(ids)))
    assert names.find(texts([*ids, "u300"])).tolist() == [*range(len(ids)), UNKNOWN]
    assert names.column.to_pylist() == ids


def test_a_released_id_is_gone_and_its_number_is_used_again():
    names = IdTable(texts(["a", "bb", "ccc"]))
    names.release(np.array([1], np.int32))
    assert (names.number("bb"), names.in_use) == (UNKNOWN, 2)
    assert names.add(texts(["dddd", "e"])).tolist() == [1, 3]
    assert names.column.to_pylist() == ["a", "dddd", "ccc", "e"]


def test_the_shard_hash_is_pinned_because_stored_state_depends_on_it():
    assert shard_of(texts("abcz"), 1000).tolist() == [300, 179, 632, 317]
    assert np.bincount(shard_of(texts(map(str, range(40_000))), 4)) == pytest.approx(10_000, rel=0.03)


def test_spliced_rows_have_their_pieces_end_to_end():
    own, some = texts(["sliced off", "é", "", "ccc"])[1:], texts(["x", "yy"])
    rows = spliced(3, "<", own, (some, np.array([1, NOTHING, 0])), (texts([]), np.full(3, NOTHING)), ">")
    assert rows.to_pylist() == ["<éyy>", "<>", "<cccx>"]
    assert spliced(0, "<", texts([])).to_pylist() == []


def test_user_sets_are_sets_whether_they_are_given_few_values_or_many():
    rng, sets, plains = random.Random(0), [UserSet() for _ in range(4)], [set() for _ in range(4)]
    for universe in range(50_000, 90_000, 500):
        counts = [rng.randrange(rng.choice([2, 120, 1500])) for _ in sets]
        owners = [plain for plain, count in zip(plains, counts, strict=True) for _ in range(count)]
        pairs = [(plain, rng.randrange(rng.choice([50, universe]))) for plain in owners]
        if rng.random() < 0.6:
            change, changed = add_to_each, [n not in plain and not plain.add(n) for plain, n in pairs]
        else:
            change, changed = take_from_each, [n in plain and not plain.remove(n) for plain, n in pairs]
        places = np.repeat(np.arange(len(sets), dtype=np.int32), counts)
        assert change(sets, places, np.array([n for _, n in pairs], np.int32)).tolist() == changed
        assert [list(members.bitmap) for members in sets] == list(map(sorted, plains))


@kernel
def edit(rows, row, target, weight):
    return put(rows, row, target, weight) if weight else remove(rows, row, target)


def test_an_adjacency_is_a_dict_of_sorted_rows_and_leaves_its_source_alone():
    rng, source = random.Random(0), np.array([1, 4, 2], np.int32)
    adjacency = Adjacency(np.array([0, 2, 2, 3], np.int32), source, np.ones(3, np.float32))
    plain = {(0, 1): 1.0, (0, 4): 1.0, (2, 2): 1.0}
    adjacency.grow(6)
    for _ in range(600):
        row, target, weight = rng.randrange(6), rng.randrange(20), rng.choice([1.0, 2.0, None])
        adjacency.reserve(np.array([row], np.int32))
        changed = edit(adjacency.rows, row, target, weight or 0.0)
        assert changed == (plain.get((row, target)) != weight)
        plain[row, target] = weight
        if rng.random() < 0.1:
            rows, targets = (np.array(rng.choices(range(limit), k=9), np.int32) for limit in (6, 20))
            keys = list(zip(rows.tolist(), targets.tolist(), strict=True))
            new = [not plain.get(key) and key not in keys[:place] for place, key in enumerate(keys)]
            assert adjacency.put_all(rows, targets, np.full(9, 3, np.float32)).tolist() == new
            plain |= dict.fromkeys(keys, 3.0)
    rows, places = adjacency.entries(np.arange(6, dtype=np.int32))
    found = list(
        zip(zip(rows, adjacency.rows.target[places], strict=True), adjacency.rows.weight[places], strict=True)
    )
    assert found == sorted((key, weight) for key, weight in plain.items() if weight)
    assert source.tolist() == [1, 4, 2]


def test_a_graph_drops_loops_and_repeats_and_keeps_a_probability_for_each_direction():
    probability = np.array([0.5, 0.25, 1, 0.125], np.float32)
    graph = LoadedGraph.from_columns(texts("baab"), texts("abaa"), probability, loners=["0"])
    assert graph.ids.to_pylist() == ["0", "a", "b"]
    assert list(zip(graph.followers, graph.followees(), graph.probability, strict=True)) == [
        (2, 1, 0.5),
        (1, 2, 0.25),
    ]


def test_a_kernel_runs_after_an_upgrade_that_renamed_a_class_inside_its_argument(tmp_path):
    (tmp_path / "kernels.py").write_text(
        "from scheduler.core.arrays import kernel\nfrom shapes import Outer, VALUE\n"
        "@kernel\ndef first(outer: Outer):\n    return outer.inner.number\nprint(first(VALUE))"
    )
    for name in ("Released", "Renamed"):
        (tmp_path / "shapes.py").write_text(
            f"from typing import NamedTuple\nclass {name}(NamedTuple):\n    number: int\n"
            f"class Outer(NamedTuple):\n    inner: {name}\nVALUE = Outer({name}(7))"
        )
        assert subprocess.check_output([sys.executable, "-B", tmp_path / "kernels.py"]).strip() == b"7"
