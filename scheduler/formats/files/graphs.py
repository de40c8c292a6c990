"""The follow graph, from and to a file."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import texts
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.files.edge_lists import read_edge_list
from scheduler.formats.files.edge_meaning import HEADINGS
from scheduler.formats.files.graph_cache import cached
from scheduler.formats.files.networkx_graphs import is_network_file, read_network
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.parts import read_parts
from scheduler.formats.records.text import Block, fault
from scheduler.formats.records.writing import ROWS_AT_ONCE, id_cells, replacing, write_lines


def read_graph(path: Path, reading: Reading = DEFAULT_READING) -> LoadedGraph:
    """An edge list, GraphML, GEXF or GML, told apart by what is in the file."""
    graph = cached(Path(path), reading, _parse)
    if not graph.edge_count:
        reading.warn(f"{path}: there are no edges in it, so nobody is exposed until a follow event comes")
    return graph


def empty_graph() -> LoadedGraph:
    return LoadedGraph.from_columns(texts([]), texts([]))


def _parse(path: Path, reading: Reading) -> LoadedGraph:
    documents: list[str] = []

    def preview(first: str, blocks: Iterator[Block]) -> Iterator[Block]:
        """A network file is one document and no table, so it is taken aside."""
        if re.match(r"\*(vertices|network)\s|(strict )?(di)?graph\b[^,]*\{$", first, re.IGNORECASE):
            raise fault(path, 1, "this is Pajek or DOT; save the graph as an edge list, GraphML, GEXF or GML")
        head = list(islice(blocks, 1))
        if head and not path.is_dir() and is_network_file(head[0].data[:4096].decode(errors="ignore")):
            documents.append("".join(block.data.decode() for block in chain(head, blocks)))
            return iter(())
        return chain(head, blocks)

    graph = read_edge_list(read_parts(path, HEADINGS, reading, preview), reading)
    if documents:
        return read_network(path, documents[0], reading)
    if graph is None:
        raise fault(path, 1, "the file is empty; a graph begins with follower,followee")
    return graph


def write_graph(graph: LoadedGraph, path: Path) -> None:
    """CSV. An edge list has no place for a user without an edge."""
    cells, followees = id_cells(graph.ids), graph.followees()
    with replacing(path) as stream:
        stream.write(b"follower,followee" + (b"\n" if graph.probability is None else b",probability\n"))
        for start in range(0, graph.edge_count, ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            parts = [cells.take(graph.followers[rows]), ",", cells.take(followees[rows])]
            if graph.probability is not None:
                chances = pa.array(graph.probability[rows]).cast(pa.string())
                parts += [",", pc.replace_substring(chances, "nan", "")]
            write_lines(stream, *parts)
