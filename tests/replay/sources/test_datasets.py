from pathlib import Path

import pytest

from replay.sources.datasets import Starts, read_cascades, read_wico
from replay.sources.parts import Part, part_of
from scheduler.core.errors import InputError
from scheduler.core.events import Share, unbatched
from scheduler.core.units import DAY, SECOND
from scheduler.formats.reading import Reading
from tests.replay.streams import random_stream

HEADER = "id,time,friends,followers\n"


def write(folder, **files):
    folder.mkdir(parents=True, exist_ok=True)
    for name, text in files.items():
        (folder / f"{name}.{'csv' if name == 'nodes' else 'txt'}").write_text(text)
    return folder


def follows(source):
    graph = source.graph
    ends = (graph.ids.take(end).to_pylist() for end in (graph.followers, graph.followees()))
    return set(zip(*ends, strict=True))


def cascades(source):
    """By claim, each sharer and their seconds since its first share."""
    starts, found = {}, {}
    for share in unbatched(source.events):
        start = starts.setdefault(share.claim, share.time)
        found.setdefault(share.claim, []).append((share.user, (share.time - start) / SECOND))
    return found


@pytest.fixture
def root(tmp_path):
    write(
        tmp_path / "5G_Conspiracy_Graphs/1", nodes=HEADER + "2,90,3,4\n007,0,8,9\n7,30,1,1\n", edges="2 007\n"
    )
    write(tmp_path / "5G_Conspiracy_Graphs/2", nodes=HEADER + "5,0,1,1\n", edges="")
    write(tmp_path / "Other_Graphs/1", nodes=HEADER + "2,0,3,4\n9,243000000,1,1\n", edges="9 2\n2 9\n")
    write(tmp_path / "Non_Conspiracy_Graphs/1", nodes=HEADER + "3,0,3,4\n", edges="")
    (tmp_path / "README.txt").write_text("not a class")
    return tmp_path


def test_the_root_gives_the_misinformation_classes_and_says_so(root, caplog):
    source = read_wico(root)
    assert cascades(source) == {
        "5G_Conspiracy_Graphs/1": [("007", 0), ("7", 30), ("2", 90)],
        "5G_Conspiracy_Graphs/2": [("5", 0)],
        "Other_Graphs/1": [("2", 0), ("9", 243_000_000)],
    }
    assert follows(source) == {("2", "007"), ("9", "2"), ("2", "9")}
    assert source.graph.user_count == 5
    assert "Non_Conspiracy_Graphs is not misinformation" in caplog.text


def test_the_other_class_is_read_when_asked_for(root):
    assert "Non_Conspiracy_Graphs/1" in cascades(read_wico(root, all_classes=True))
    assert list(cascades(read_wico(root / "Non_Conspiracy_Graphs"))) == ["Non_Conspiracy_Graphs/1"]


def test_a_cascade_is_the_same_from_wherever_it_is_read(root, monkeypatch):
    monkeypatch.chdir(root / "Other_Graphs/1")
    here = Path()
    shares = [
        [share for share in unbatched(read_wico(folder).events) if share.claim == "Other_Graphs/1"]
        for folder in (root, root / "Other_Graphs", here, here / "..")
    ]
    assert shares[1:] == shares[:-1] != [[]] * 3


def test_starts_fill_their_window_and_follow_the_seed():
    starts = sorted(Starts().of(str(claim)) for claim in range(500))
    assert 13.5 * DAY < starts[-1] - starts[0] < 14 * DAY
    assert Starts(seed=1).of("a") != Starts(seed=2).of("a")
    assert Starts(window=0).of("a") == Starts(window=0).of("b")


def test_a_cascade_saved_by_a_spreadsheet_reads_the_same(root):
    folder = root / "5G_Conspiracy_Graphs/1"
    clean = cascades(read_wico(folder))
    (folder / "nodes.csv").write_bytes('Time;"ID"\r\n90;2\r\n;\r\n0;"007"\r\n30;7'.encode("utf-16"))
    assert cascades(read_wico(folder)) == clean


def test_the_direction_of_edges_can_be_turned(root):
    source = read_wico(root / "5G_Conspiracy_Graphs", reading=Reading(edge_direction="flows"))
    assert follows(source) == {("007", "2")}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"nodes": "1,0,1,1\n", "edges": ""}, r"nodes.csv, line 1: expected a header"),
        ({"nodes": HEADER + "1,0,1,1\n2,soon,1,1\n", "edges": ""}, r"nodes.csv, line 3: .*soon"),
        ({"nodes": HEADER + "1,nan,1,1\n", "edges": ""}, r"nodes.csv, line 2"),
        ({"nodes": HEADER + "1,0,1,1\n", "edges": "1 2\n3\n"}, r"edges.txt, line 2"),
        ({"nodes": HEADER + "1,0,1,1\n"}, r"edges.txt: No such file"),
        ({"edges": ""}, r"nodes.csv: No such file"),
    ],
)
def test_a_damaged_cascade_is_named(root, files, message):
    write(root / "Other_Graphs/2", **files)
    with pytest.raises(InputError, match=message):
        read_wico(root)


def test_a_bare_seed_shares_first(tmp_path):
    source = read_cascades(write(tmp_path, cascades="a b 5,c 200000000,\n\nc a 7,\n", edges="b,a\n"))
    assert cascades(source) == {"1": [("a", 0), ("b", 5), ("c", 2e8)], "3": [("c", 0), ("a", 7)]}
    assert follows(source) == {("b", "a")}


@pytest.mark.parametrize("tail", ["d", "d 12849", "d 128496759", "d 1.28496", "d 1.28e", "d 1.28e+"])
def test_unix_times_are_kept_and_a_cut_off_chunk_is_reported(tmp_path, caplog, tail):
    text = f"a 1284967580,b 1.284967588e+9,{tail}\nb 1284967000,c 1284967001"
    source = read_cascades(write(tmp_path, cascades=text, edges=""))
    assert cascades(source) == {"1": [("a", 0), ("b", 8)], "2": [("b", 0), ("c", 1)]}
    assert source.events[0].times[0] == 1284967000 * SECOND
    assert "1 line(s) is cut off" in caplog.text


@pytest.mark.parametrize("line", ["a 1284967580,b,c 1284967590", "a 1284967580,b 5,c 1284967590", "a 1,b x"])
def test_a_bad_chunk_that_no_cut_explains_is_refused(tmp_path, line):
    with pytest.raises(InputError, match=r"cascades.txt, line 2"):
        read_cascades(write(tmp_path, cascades=f"z 1284967580\n{line}", edges=""))


def test_parts_divide_the_claims_between_them():
    source, _ = random_stream(1)
    third, rest = (part_of(source, Part.parse(text)) for text in ("1/3", "2-3/3"))
    claims = [{e.claim for e in unbatched(p.events) if isinstance(e, Share)} for p in (third, rest)]
    assert [len(found) for found in claims] == [2, 4]
    assert not claims[0] & claims[1]


@pytest.mark.parametrize("text", ["0/3", "4/3", "3-2/3", "half", "1/0"])
def test_an_impossible_part_is_refused(text):
    with pytest.raises(InputError, match="like 1/3"):
        Part.parse(text)
