"""The follow graph, from and to a file."""

from itertools import chain
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.files.edge_lists import read_edge_list
from scheduler.formats.files.graph_cache import cached
from scheduler.formats.files.networkx_graphs import is_network_file, read_network
from scheduler.formats.reading import DEFAULT_READING, Reading
from scheduler.formats.records.tables import first_content
from scheduler.formats.records.text import fault, read_blocks
from scheduler.formats.records.writing import ROWS_AT_ONCE, id_cells, replacing, write_lines


def read_graph(path: Path, reading: Reading = DEFAULT_READING) -> LoadedGraph:
    """An edge list, GraphML, GEXF or GML, told apart by what is in the file."""
    graph = cached(Path(path), reading, _parse)
    if not graph.edge_count:
        reading.warn(f"{path}: there are no edges in it, so nobody is exposed until a follow event comes")
    return graph


def _parse(path: Path, reading: Reading) -> LoadedGraph:
    first, blocks = first_content(read_blocks(path, reading))
    if not first:
        raise fault(path, 1, "the file is empty; a graph begins with follower,followee")
    head = next(blocks)
    blocks = chain([head], blocks)
    if is_network_file(head.data[:4096].decode(errors="ignore")):
        return read_network(path, "".join(block.data.decode() for block in blocks), reading)
    if first.startswith(('{"', "[{")) or first in ("{", "["):
        raise fault(path, 1, "this is JSON; a graph is an edge list, GraphML, GEXF or GML")
    return read_edge_list(path, blocks, reading)


def write_graph(graph: LoadedGraph, path: Path) -> None:
    """CSV. An edge list has no place for a user without an edge."""
    cells, followees = id_cells(graph.ids), graph.followees()
    with replacing(path) as stream:
        stream.write(
            b"follower,followee\n" if graph.probability is None else b"follower,followee,probability\n"
        )
        for start in range(0, graph.edge_count, ROWS_AT_ONCE):
            rows = slice(start, start + ROWS_AT_ONCE)
            parts = [cells.take(graph.followers[rows]), ",", cells.take(followees[rows])]
            if graph.probability is not None:
                chances = pa.array(graph.probability[rows]).cast(pa.string())
                parts += [",", pc.replace_substring(chances, "nan", "")]
            write_lines(stream, *parts)
