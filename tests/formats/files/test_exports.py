"""Files as warehouses and graph tools write them."""

import bz2
import gzip
import io
import json
import lzma
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import networkx as nx
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zstandard

from scheduler.core.errors import InputError
from scheduler.core.events import Content, Follow, Share, Unfollow, unbatched
from scheduler.core.limits import Limits
from scheduler.formats.files.catalogue import read_catalogue
from scheduler.formats.files.events import read_events
from scheduler.formats.files.graphs import read_graph
from scheduler.formats.files.users import read_users
from scheduler.formats.reading import Reading
from tests.formats.samples import edges_of

ONE_WAY = {("al", "bo"), ("bo", "cat")}
BOTH_WAYS = ONE_WAY | {("bo", "al"), ("cat", "bo")}
NOON = datetime(2026, 1, 31, 12, tzinfo=UTC)
T = int(NOON.timestamp()) * 10**6
SHARES = [Share("7", "c", T), Share("8", "c", T)]


def parquet(options=None, **columns):
    pq.write_table(pa.table(columns), stream := io.BytesIO(), **(options or {}))
    return stream.getvalue()


def events_of(path, reading):
    return list(unbatched(read_events(path, reading)))


def saved(root, parts):
    for name, content in parts.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return root


@pytest.mark.parametrize(
    ("content", "fields", "edges"),
    [
        ("Source,Target,Type\nal,bo,Undirected\nbo,cat,undirected\n", {}, BOTH_WAYS),
        ("follower,followee,Type\nal,bo,Undirected\nbo,cat,Directed\n", {}, ONE_WAY | {("bo", "al")}),
        ("% sym posweighted\n% 2 3 3\nal bo 0.5\nbo cat 0.1\n", {}, BOTH_WAYS),
        ("# Undirected graph: x.txt\nal\tbo\nbo\tcat\n", {}, BOTH_WAYS),
        (
            "%%MatrixMarket matrix coordinate real symmetric\n%\n3 3 1\n2 1 0.5\n",
            {},
            {("1", "2"), ("2", "1")},
        ),
        (":START_ID(User),since:int,:END_ID(User),:TYPE\nal,1,bo,FOLLOWS\nbo,2,cat,FOLLOWS\n", {}, ONE_WAY),
        ('"_start","_end","_type"\n"al","bo","FOLLOWS"\n"bo","cat","FOLLOWS"\n', {}, ONE_WAY),
        ("id,idol,fan\n1,bo,al\n2,cat,bo\n", {"follower": "fan", "followee": "Idol"}, ONE_WAY),
        ("source,target\nbo,al\ncat,bo\n", {"follower": "target", "followee": "source"}, ONE_WAY),
        ("follower,followee\nal,bo\nbo,cat\n", {"follower": "absent", "node": "name"}, ONE_WAY),
        ('follower,note,followee\nal,"a \\"b\\", c",bo\nbo,"x\\" z\ny\\"",cat\n', {}, ONE_WAY),
        (
            '{"e": {"a": "al"}, "followee": "bo"}\n{"e": {"a": "bo"}, "followee": "cat"}',
            {"follower": "e.a"},
            ONE_WAY,
        ),
        (parquet(e=[{"a": "al"}, {"a": "bo"}], followee=["bo", "cat"]), {"follower": "e.a"}, ONE_WAY),
        (gzip.compress(parquet(follower=["al", "bo"], followee=["bo", "cat"], tags=[[1], []])), {}, ONE_WAY),
        (zstandard.compress(b"follower,followee\nal,bo\n") + zstandard.compress(b"bo,cat\n"), {}, ONE_WAY),
    ],
    ids=range(15),
)
def test_a_graph_that_says_what_it_is_needs_no_guess(folder, content, fields, edges):
    assert edges_of(folder.read(read_graph, content, fields=fields)) == dict.fromkeys(edges)
    assert not folder.warnings


@pytest.mark.parametrize(
    ("content", "warning"),
    [
        ('follower,followee\n"""al""","""bo"""\n"""bo""","""cat"""\n', "tripled"),
        (":START_ID,:END_ID,:TYPE\nal,cat,BLOCKS\nal,bo,FOLLOWS\nbo,cat,FOLLOWS\n", "'BLOCKS'"),
        ("al bo RT\nbo cat RT\n", "third column"),
        ("al bo 3\nbo cat\n", "third column"),
    ],
)
def test_what_is_changed_or_left_out_is_said(folder, content, warning):
    assert edges_of(folder.read(read_graph, content)).keys() == ONE_WAY
    assert folder.warned(warning)


@pytest.mark.parametrize(
    ("read", "content", "cause"),
    [
        (read_graph, "this,that\n1,2\n3,2\n", "line 1: .*'this', 'that'.*--field follower=NAME"),
        (read_graph, "n,watcher,watched\n1,al,bo\n", "'watcher'"),
        (read_graph, "seguido,seguidor\nbo,al\ncat,bo\n", "line 1: .*'seguido', 'seguidor'.*--field"),
        (read_graph, parquet(follower=[1], followee=[2], p=[1.5]), "row 1: the probability"),
        (read_graph, "_c0,_c1\nal,bo\n", "'_c0'"),
        (read_graph, "a,b\nal,bo\nbo,cat\n", "'a', 'b'"),
        (read_graph, "#export.py\n# GMT\nal bo\nbo cat\ncat\n", "adjacency list"),
        (read_graph, "1 4 2\n2 4 3\n", "adjacency list"),
        (
            read_graph,
            "follower,followee,__deleted\nal,bo,false\nbo,cat,true\n",
            "line 3: this row was deleted",
        ),
        (read_graph, '{"follower": "al", "followee": "bo", "__deleted": true}', "was deleted"),
        (read_users, "user,__DELETED\nal,false\nbo,t\n", "line 3: this row was deleted"),
        (read_graph, ",al,bo\nal,0,1\nbo,0,0\n", "adjacency matrix"),
        (read_graph, "follower,followee\nal,{bo}\nbo,{cat}\n", "a list in a cell"),
        (read_events, 'user,claim,time,text\na,c,1,"so\nb,c,2,and, well"\n', "swallow"),
        (read_events, "user,url,time\na,b,1\n", "--field link="),
        (read_graph, "a.name,b.name\nal,bo\n", "'a.name'"),
        (read_graph, "who\twhom\nu1\tu2\nu2\tu3\n", "'who'"),
        (read_graph, ",0,1\n0,al,bo\n1,bo,cat\n", "header"),
        (read_graph, "0,1\nal,bo\nbo,cat\n", "header"),
        (read_graph, "al bo cat\nbo cat\ncat\n", "adjacency list"),
        (read_graph, "1 2 3 4\n2 3\n3 1 4\n", "adjacency list"),
        (read_graph, "al: bo\nbo: cat\n", "adjacency list"),
        (read_graph, "0 1 0\n0 0 1\n1 0 0\n", "adjacency matrix"),
        (read_graph, "user,following\nal,\"['bo', 'cat']\"\n", "line 2: .* a list in a cell"),
        (read_graph, "user,following\nal,bo cat\nbo,cat\n", "a list in a cell"),
        (read_graph, "follower,followee\nal,bo;cat\nbo,cat\n", "a list in a cell"),
        (read_graph, '{"user": "al", "following": ["bo"]}', "is a list"),
        (read_graph, parquet(follower=["al"], followee=[["bo"]]), "'followee' has a list"),
        (read_graph, "user,followers\nal,10\nbo,3\n", "counts"),
        (read_graph, "id,followers,following\n1,0,1\n2,1,1\n", "counts"),
        (read_graph, "% bip unweighted\n1 1\n", "bipartite"),
        (read_graph, "*Vertices 3\n1 al\n", "Pajek"),
        (read_graph, "<!DOCTYPE html>\n<html>", "web page"),
        (read_graph, parquet(follower=[1.5e18], followee=[1.0]), "cannot be the follower"),
        (read_graph, parquet(follower=["a", None], followee=["b", "c"]), "row 2: the follower is empty"),
        (read_graph, parquet(a=["a"], b=["b"]), "'a', 'b'.*--field"),
        (read_graph, parquet(follower=["a"], followee=["b"])[:-9], "damaged or cut off"),
        (read_graph, zstandard.compress(b"follower,followee\nal,bo\n" * 9)[:-4], "damaged or cut off"),
        (read_users, "version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS"),
        (read_users, "screen_name\nal\nbo\n", "'screen_name'.*--field user="),
        (read_users, "whom\n17\n18\n", "'whom'"),
        (read_events, "who,what,when\nal,c,2026-01-01\n", "'who', 'what', 'when'.*--field"),
        (read_events, "user,claim,claim_id,time\nal,words,c,1\n", "line 2: .*--field claim=claim_id"),
        (
            read_events,
            'user,claim,time,text\na,c,1,"so\nb,c,2,mid\nc,c,3,end"\n',
            "line 2: .* line 4.* swallow",
        ),
        (read_events, '{"user": "a", "claim": "c", "time": 20260131}', "YYYYMMDD.*1970"),
        (read_catalogue, "claim_id,claim,title\nc,words,T\n", "--field claim=claim_id"),
    ],
    ids=lambda value: str(getattr(value, "__name__", value))[:20],
)
def test_what_would_be_misread_is_named(folder, read, content, cause):
    with pytest.raises(InputError, match=f"input.csv.*{cause}"):
        folder.read(read, content)


@pytest.mark.parametrize(
    "content",
    [
        "dee,eve\nal,bo\nbo,cat\nfay,gus\n",
        "1 2 1\n2 3 2\n",
        "cat_fan,al\nal,bo\n",
        "user1,user2\nuser3,user4\n",
        "admin,2\n3,4\n5,6\n",
        '"Lee, A","Lee, B"\nLee,"Lee, A"\n',
    ],
)
def test_odd_ids_are_still_ids(folder, content):
    assert folder.read(read_graph, content).edge_count == content.count("\n")


def test_parquets_probabilities_may_have_gaps(folder):
    content = parquet(follower=[1, 2], followee=[2, 3], probability=[0.25, None])
    assert edges_of(folder.read(read_graph, content)) == {("1", "2"): 0.25, ("2", "3"): None}


def test_another_column_that_could_be_the_user_is_pointed_out(folder):
    assert folder.read(events_of, "user_id,user,claim,time\n1,al,c,0\n") == [Share("al", "c", 0)]
    assert folder.warned("'user_id'", "--field user=")


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gexf, nx.write_gml])
def test_nodes_are_named_by_the_attribute_that_is_asked_for(folder, write):
    network = nx.DiGraph([(0, 1, {"p": 0.5}), (1, 2, {"p": 0.25})])
    nx.set_node_attributes(network, dict(enumerate(["al", "bo", "cat"])), "handle")
    write(network, folder.path)
    assert read_graph(folder.path, folder.reading()).other_names["handle"] == ["al", "bo", "cat"]
    graph = read_graph(folder.path, folder.reading(fields={"node": "handle", "probability": "p"}))
    assert edges_of(graph) == {("al", "bo"): 0.5, ("bo", "cat"): 0.25}
    for name, cause in [("al", "same handle"), (None, "1 nodes have no")]:
        network.nodes[2].clear()
        network.nodes[2].update({"handle": name} if name else {})
        write(network, folder.path)
        with pytest.raises(InputError, match=cause):
            read_graph(folder.path, folder.reading(fields={"node": "handle"}))


@pytest.mark.parametrize(
    ("users", "times", "options"),
    [
        ([7, 8], pa.array([NOON] * 2, pa.timestamp("ns", "Asia/Tokyo")), {}),
        ([7.0, 8.0], [NOON] * 2, {"use_deprecated_int96_timestamps": True}),
        ([Decimal(7), Decimal(8)], [T / 10**6] * 2, {"compression": "zstd"}),
        (pa.array(["7", "8"]).dictionary_encode(), [T // 1000] * 2, {"row_group_size": 1}),
        (pa.array([b"7", b"8"], pa.large_binary()), ["31 Jan 2026 12:00"] * 2, {}),
    ],
)
def test_parquets_types_give_the_same_events(folder, users, times, options):
    assert folder.read(events_of, parquet(options, user=users, claim=["c"] * 2, time=times)) == SHARES
    assert not folder.warnings


def test_a_dictionarys_unused_entries_are_no_users(folder):
    names = pa.array(["unused", *map(str, range(40))])
    pairs = [(one, other) for one in range(1, 41) for other in range(1, 41) if one < other]
    ends = [
        pa.DictionaryArray.from_arrays(pa.array(end, pa.int32()), names) for end in zip(*pairs, strict=True)
    ]
    graph = folder.read(read_graph, parquet(follower=ends[0], followee=ends[1]))
    assert (graph.user_count, edges_of(graph).keys()) == (40, {(str(a - 1), str(b - 1)) for a, b in pairs})


def test_ids_are_the_same_as_integers_and_as_text(tmp_path):
    parts = {
        "a": parquet(follower=pa.array([7], pa.int32()), followee=[-8]),
        "b": parquet(follower=["-8"], followee=[7]),
        "c": "follower,followee\n007,7\n",
    }
    root = saved(tmp_path / "export", parts)
    assert edges_of(read_graph(root / "a")).keys() == {("7", "-8")}
    graph = read_graph(root, Reading(limits=Limits(id_batch_bytes=1)))
    assert edges_of(graph).keys() == {("7", "-8"), ("-8", "7"), ("007", "7")}


def test_users_and_a_catalogue_may_be_parquet_or_json(folder):
    name = uuid.UUID(int=7)
    assert folder.read(read_users, parquet(id=pa.array([name.bytes], pa.uuid()))).to_pylist() == [str(name)]
    assert folder.read(read_users, '{"a": {"b": 7}}', fields={"user": "a.b"}).to_pylist() == ["7"]
    catalogue = folder.read(read_catalogue, parquet(claim=["c"], title=["T"], appearances=[["x", "y"]]))
    assert catalogue == {"c": Content("T", appearances=("x", "y"))}


def test_a_table_of_follows_is_a_file_of_events(folder):
    content = "follower,followee,time,__deleted,__ts_ms\na,b,1,false,1\na,b,1,true,2\n"
    assert folder.read(events_of, content) == [Follow("a", "b", 10**6), Unfollow("a", "b", 2 * 10**6)]
    assert folder.read(events_of, "user,claim,time,__deleted\na,c,0,false\nb,c,0,true\n") == [
        Share("a", "c", 0)
    ]
    assert folder.warned("1 deleted")


@pytest.mark.parametrize(
    "parts",
    [
        {
            "_SUCCESS": "",
            ".a.crc": b"\0",
            "a": f"user,claim,time\n7,c,{T}\n",
            "b": f"time,claim,user\n{T},c,8",
            "c": "",
        },
        {
            f"00{n}.gz": gzip.compress(json.dumps({"user": n, "claim": "c", "time": T}).encode())
            for n in (7, 8)
        },
        {f"date=2026-01-31/claim=%63/part-{n}": parquet(user=[n], ts=[NOON]) for n in (7, 8)},
        {f"user={n}/part": f"c,{T}\n" for n in (7, 8)},
        {f"user={n}/part": json.dumps({"claim": "c", "time": T}) for n in (7, 8)},
    ],
)
def test_a_folder_of_parts_is_one_input(folder, tmp_path, parts):
    assert events_of(saved(tmp_path / "export", parts), folder.reading()) == SHARES
    assert not folder.warnings


@pytest.mark.parametrize(
    ("parts", "cause"),
    [
        ({"_SUCCESS": ""}, "no part files"),
        ({"_delta_log/0.json": "{}", "a": "al,bo\n"}, "Delta"),
        ({"a": "followee,follower\nbo,al\n", "b": "cat,bo\n"}, "no header"),
        ({"a": "follower,followee\nal,bo\n", "b": "follower,followee\nbo,\n"}, "b, line 2"),
    ],
)
def test_a_folder_that_is_not_one_export_is_refused(tmp_path, parts, cause):
    with pytest.raises(InputError, match=cause):
        read_graph(saved(tmp_path / "export", parts))


@pytest.mark.parametrize(
    "pack",
    [
        *(gzip.compress, bz2.compress, lzma.compress, zstandard.compress),
        lambda data: parquet(user=["a"] * data.count(b"\n")),
        lambda data: parquet({"compression": "zstd"}, user=["a" * 1000] * (len(data) // 100)),
    ],
)
def test_a_file_may_expand_only_so_far(folder, pack):
    packed = pack(b"aaaaaaa\n" * 50_000)
    assert len(folder.read(read_users, packed)) == 1
    folder.limits = Limits(free_expansion_bytes=100_000)
    with pytest.raises(InputError, match="100 times its size"):
        folder.read(read_users, packed)


@pytest.mark.parametrize("top", ["%%MatrixMarket {}\n%made by hand\n%x\n", "%MatrixMarket {}\n"])
def test_matrix_markets_comments_and_size_are_no_edges(folder, top):
    graph = folder.read(read_graph, top.format("matrix coordinate pattern symmetric") + "9 9 1\n2 1\n")
    assert (set(edges_of(graph)), graph.user_count, folder.warnings) == ({("1", "2"), ("2", "1")}, 2, [])


def test_a_databases_null_is_not_taken_for_an_id_in_silence(folder):
    folder.read(read_graph, "follower,followee\nal,bo\n\\N,bo\n")
    assert folder.warned("line 3", "null")


@pytest.mark.parametrize(
    "content",
    ["user,by,claim,time\nal,bo,c,5\ncat,bo,c,6\n", '{"user": "al", "by": "bo", "claim": "c", "time": 5}'],
)
def test_a_field_flag_that_names_nothing_does_not_fall_back_in_silence(folder, content):
    folder.read(read_events, content, fields={"user": "author"})
    assert (len(folder.warnings), folder.warned("--field user", "'author'", "'user' is read")) == (1, True)
    folder.read(read_events, content, fields={"user": "By", "link": "url", "type": ""})
    assert not folder.warnings


def as_json(**columns):
    return json.dumps(pa.table(columns).to_pylist(), ensure_ascii=False, indent=1)


@pytest.mark.parametrize("save", [parquet, as_json])
def test_unread_columns_are_judged_by_their_cells_as_in_a_csv_file(folder, save):
    others = {
        "tags": [["a"], []],
        "count": [1, 2],
        "author": [{"name": "Ana"}, None],
        "bio": ["x" * 999, None],
    }
    folder.read(read_catalogue, save(claim=["c", "d"], title=["T", "True"], **others))
    assert not folder.warnings
    folder.read(read_catalogue, save(claim=["c", "d"], title=["T", "T"], fazit=[None, "Richtig"], **others))
    assert folder.warned("'fazit' may hold verdicts")
    folder.read(read_users, save(user=["ana", "blocked"], **others))
    assert not folder.warnings
    folder.read(read_users, save(user=["ana", "ben"], note=["", "unsubscribed"], **others))
    assert folder.warned("'note' may say who wants prebunks")


@pytest.mark.parametrize("encoding", ["PLAIN", "DELTA_BYTE_ARRAY", "DELTA_LENGTH_BYTE_ARRAY"])
@pytest.mark.parametrize("count", [3, 10_000])
def test_parquet_text_is_read_in_every_encoding(folder, encoding, count):
    users = [chr(ord("a") + number % 26) + str(number // 1000) for number in range(count)]
    content = parquet({"use_dictionary": False, "column_encoding": encoding}, user=users)
    assert folder.read(read_users, content).to_pylist() == list(dict.fromkeys(users))
