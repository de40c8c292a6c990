import networkx as nx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.core.limits import Limits
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.files.graphs import read_graph, write_graph
from scheduler.formats.files.networkx_graphs import from_networkx
from tests.formats.samples import edges_of, ids, seeded

EDGES = {("007", "7"): 0.25, ("7", "007"): 0.5, ("NA", "a#b"): None}


@pytest.mark.parametrize(
    "content",
    [
        "follower,followee,probability\n007,7,0.25\n7,007,0.5\nNA,a#b,\n",
        "Follower ID ; Followee ID ; Probability\n007 ; 7 ; 0,25\n7;007;50%\nNA;a#b\n;;\n",
        "note\tPROBABILITY\tfollowee\tfollower\nx y\t2.5E-1\t7\t007\n\t.5\t007\t7\n\tn/a\ta#b\tNA\n",
        "follower  followee  probability\n 007  7  0,25\n7\t007 0.5\nNA a#b\n",
        'sep=,\n"follower","followee","probability",\n"007","7","0,25",\n7,007,0.5,\nNA,a#b,,\n',
        "Who follows whom,,\n,,\n# exported\nuser,follower,p\n7,007,0.25\n\n007,7,0.5\n% note\na#b,NA,\n",
        "user,followee,source,followers,p\n007,7,web,1,0.25\n7,007,app,2,0.5\nNA,a#b,web,3,\n",
        "follower,followee,p\n007,7,0.25\n\ufefffollower,followee,p\n7,007,0.5\nNA,a#b,\n",
    ],
)
def test_an_ordinary_edge_list_is_read_without_a_word(folder, content):
    assert edges_of(folder.read(read_graph, content)) == EDGES
    assert not folder.warnings


@pytest.mark.parametrize(
    "content",
    [
        "# Directed graph: from one to another\n# FromNodeId\tToNodeId\n1\t2\n3\t2\n4\t2\n",
        "1 2\n3 2\n4 2\n",
        "1, 2\n3, 2\n4, 2\n",
        "1 2 {}\n3 2 {}\n4 2 {}\n",
        "% asym\n1 2 1 1767225600\n3 2 1 1767225601\n4 2 1 1767225602\n",
        "Target,Source,Followers\n2,1,5\n2,3,5\n2,4,5\n",
    ],
)
def test_a_direction_that_the_file_does_not_give_is_stated_or_chosen(folder, content):
    follows = dict.fromkeys([("1", "2"), ("3", "2"), ("4", "2")])
    flows = dict.fromkeys(edge[::-1] for edge in follows)
    assert edges_of(folder.read(read_graph, content)) == follows
    assert folder.warned("--edge-direction")
    assert edges_of(folder.read(read_graph, content, edge_direction="flows")) == flows
    assert edges_of(folder.read(read_graph, content, edge_direction="mutual")) == follows | flows
    assert not folder.warned("--edge-direction")


def test_a_title_above_a_list_without_a_header_is_not_an_edge(folder):
    assert len(edges_of(folder.read(read_graph, "Our follow graph\na b\nb c\nc d\n"))) == 3
    assert folder.warned("line 1", "title")
    assert edges_of(folder.read(read_graph, "z a 0.5\na b\nb c\nc d\n"))["z", "a"] == 0.5


def test_a_header_that_says_who_follows_beats_the_flag(folder):
    assert edges_of(folder.read(read_graph, "follower,followee\na,b\n", edge_direction="flows")) == {
        ("a", "b"): None
    }


def test_mutual_edges_keep_their_own_probabilities(folder):
    graph = folder.read(read_graph, "a b 0,1\nb a 0,2\na c 0,3\n", edge_direction="mutual")
    assert edges_of(graph) == {("a", "b"): 0.1, ("b", "a"): 0.2, ("a", "c"): 0.3, ("c", "a"): 0.3}


def test_repeats_loops_rounded_ids_and_misspelled_columns_get_a_warning(folder):
    graph = folder.read(read_graph, "follower,followee,probabilty\na,b\nc,c\na,b\n1.2E+18,b\n")
    assert edges_of(graph).keys() == {("a", "b"), ("1.2E+18", "b")}
    assert folder.warned("line 1", "did you mean probability")
    assert folder.warned("line 3", "self-loops")
    assert folder.warned("line 4", "repeated")
    assert folder.warned("line 5", "spreadsheet")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "line 1: the file is empty"),
        ("follower,followee\na,b\nc\n", "line 3: the followee is empty"),
        ("follower,weight\na,1\n", "line 1: the header has no followee"),
        ("user,claim,time\na,c,1\n", "line 1: the header has no follower"),
        ("follower,followee,p\na,b,0.1\nc,d,1.5\n", "line 3: the probability"),
        ("follower,followee,p\na,b,0,1\n", "line 2: 4 cells"),
        ("follower,followee,p\na,b,0.1\nc,d,\na,b,0.2\n", "line 4: .* line 2, with another probability"),
        (f"follower,followee\na,{'b' * 1025}\n", "line 2: .* the limit"),
        ('{"fan": "a", "followee": "b"}\n', "line 1: this JSON object has no follower"),
        ("<graphml>\n<graph>\n</graphml>", "line 3: not GraphML"),
        ('<!DOCTYPE x [<!ENTITY a "b">]><graphml/>', "entities"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_graph_is_refused_with_file_line_and_cause(folder, content, cause):
    with pytest.raises(InputError, match=f"input.csv.*{cause}"):
        folder.read(read_graph, content)


@pytest.mark.parametrize("write", [nx.write_graphml, nx.write_gexf, nx.write_gml])
def test_the_files_of_networkx(folder, write):
    network = nx.DiGraph()
    network.add_edges_from(
        (*edge, {"probability": chance} if chance else {}) for edge, chance in EDGES.items()
    )
    write(network, folder.path)
    saved = folder.path.read_text()
    assert edges_of(folder.read(read_graph, saved)) == EDGES
    assert folder.warned("source follows target")
    flipped = folder.read(read_graph, saved.encode("utf-16"), edge_direction="flows")
    assert edges_of(flipped) == {edge[::-1]: chance for edge, chance in EDGES.items()}


def test_an_undirected_network_is_mutual_and_keeps_its_loners():
    network = nx.Graph([(1, 2)])
    network.add_node(3)
    graph = from_networkx(network)
    assert (edges_of(graph).keys(), graph.user_count) == ({("1", "2"), ("2", "1")}, 3)
    with pytest.raises(InputError, match="same id"):
        from_networkx(nx.Graph([(7, "7")]))


@seeded
@given(
    st.dictionaries(st.tuples(ids, ids), st.floats(0, 1, width=32) | st.just(np.nan), max_size=6),
    st.booleans(),
)
def test_our_own_file_round_trips(folder, chances, has_chances):
    ends = (texts(edge[end] for edge in chances) for end in (0, 1))
    graph = LoadedGraph.from_columns(
        *ends, np.array([*chances.values()], np.float32) if has_chances else None
    )
    write_graph(graph, folder.path)
    assert edges_of(read_graph(folder.path, folder.reading())) == edges_of(graph)


def test_a_spreadsheet_would_run_no_cell_of_ours(folder):
    write_graph(LoadedGraph.from_columns(texts(["=1+1", "@a", "-2+3", "-5"]), texts(["+b"] * 4)), folder.path)
    assert folder.path.read_text().split() == [
        "follower,followee",
        "'-2+3,'+b",
        "-5,'+b",
        "'=1+1,'+b",
        "'@a,'+b",
    ]


def test_a_file_of_many_blocks_gives_the_same_graph(folder):
    rows = np.random.default_rng(1).integers(0, 300, (2000, 2))
    content = "follower,followee\n" + "".join(f"{a},{b}\n" + "# note\n" * int(a == 7) for a, b in rows)
    folder.limits = Limits(block_bytes=512, id_batch_bytes=4096)
    assert edges_of(folder.read(read_graph, content)).keys() == {(str(a), str(b)) for a, b in rows if a != b}


def test_taking_an_apostrophe_off_an_id_is_never_silent(folder, caplog):
    folder.path.write_text("follower,followee\n'tis,a\nb,'@bob\nc,''@bob\n")
    assert read_graph(folder.path).ids.to_pylist() == ["'@bob", "'tis", "@bob", "a", "b", "c"]
    [warning] = caplog.messages
    assert "line 3" in warning


@pytest.mark.parametrize("cell", ["+0.5", "-0", "1e-0001", "1.5", "0.5.1"])
@pytest.mark.parametrize("neighbour", ["0.25", "25%"])
def test_a_bad_chance_is_refused_whatever_stands_beside_it(tmp_path, cell, neighbour):
    path = tmp_path / "graph.csv"
    path.write_text(f"follower,followee,probability\nana,ben,{neighbour}\nben,cy,{cell}\n")
    with pytest.raises(InputError, match="line 3: the probability must be a number from 0 to 1"):
        read_graph(path)


@pytest.mark.parametrize("banner", ["%%MatrixMarket", "%MatrixMarket"])
def test_matrix_market_may_have_any_number_of_comments_without_a_space(folder, banner):
    top = f"{banner} matrix coordinate pattern general\n" + "%note\n" * 150
    assert edges_of(folder.read(read_graph, f"{top}3 3 2\n1 2\n2 3\n")) == {
        ("1", "2"): None,
        ("2", "3"): None,
    }
    with pytest.raises(InputError, match="line 151: there are only comments in it"):
        folder.read(read_graph, top)
