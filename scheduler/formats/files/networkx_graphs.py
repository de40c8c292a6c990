"""networkx graphs, and the files that networkx reads: GraphML, GEXF and GML."""

import io
import re
import warnings
from collections import Counter
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from scheduler.core.arrays import texts
from scheduler.core.errors import InputError
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.formats.limits import shown
from scheduler.formats.messages.fields import parse_id
from scheduler.formats.naming import plain_heading
from scheduler.formats.reading import Direction, Reading
from scheduler.formats.records.columns import parse_chance

_GML = re.compile(r'(?:(?:Creator|Version)\s+(?:"[^"]*"|\S+)\s+|#.*\n\s*)*+graph\s*\[')


def from_networkx(
    network: Any, direction: Direction = "follows", fields: Mapping[str, str] | None = None
) -> LoadedGraph:
    """By default an edge from a to b means that a follows b. An undirected edge goes both ways.

    A node's id is its text, or the attribute `fields["node"]`. An edge may have a `probability`.
    """
    fields = fields or {}
    attributes = _node_attributes(network)
    chosen = _attribute(fields.get("node"), attributes)
    if chosen and (unnamed := len(network) - len(attributes[chosen])):
        raise InputError(f"{unnamed:,} nodes have no {shown(chosen)} to name them")
    names = [parse_id(name, "node id") for name in attributes.pop(chosen or "", None) or map(str, network)]
    if len(set(names)) < len(names):
        [(name, _)] = Counter(names).most_common(1)
        raise InputError(f"two nodes have the same {chosen or 'id'} as text: {shown(name)}")
    edge_attributes = {key for *_, data in network.edges(data=True) for key in data} if fields else ()
    key = _attribute(fields.get("probability"), edge_attributes) or "probability"
    numbers = {node: number for number, node in enumerate(network)}
    chances: dict[tuple[int, int], str] = {}
    default = network.graph.get("edge_default", {}).get(key, "")
    for one, other, chance in network.edges(data=key, default=default):
        if chances.setdefault((numbers[one], numbers[other]), str(chance)) != str(chance):
            raise InputError(
                f"the edge from {shown(one)} to {shown(other)} is repeated with two probabilities"
            )
    ends = np.array(list(chances), np.int32).reshape(-1, 2).T
    ends = ends[::-1] if direction == "flows" else ends
    values = {text: parse_chance(text) for text in set(chances.values())}
    probability = np.array([values[text] for text in chances.values()], np.float32)
    if direction == "mutual" or not network.is_directed():
        # The reverses come last, so an edge that is there keeps its own probability.
        ends, probability = np.hstack([ends, ends[::-1]]), np.tile(probability, 2)
    known = None if np.isnan(probability).all() else probability
    graph = LoadedGraph.from_numbers(texts(names), ends[0], ends[1], known)
    # A name tells its node from nearly all others, and differs from its id.
    others = {key: values for key, values in attributes.items() if 2 * len(set(values)) > len(names)}
    return replace(graph, other_names={key: values for key, values in others.items() if values != names})


def _node_attributes(network: Any) -> dict[str, list[str]]:
    """The attributes that could be ids, each with its values in the order of the nodes that have one."""
    attributes: dict[str, list[str]] = {}
    for _, data in network.nodes(data=True):
        for key, value in data.items():
            with suppress(InputError):
                name = parse_id(value, "name")
                attributes.setdefault(str(key), []).append(name)
    return attributes


def _attribute(source: str | None, keys: Collection[str]) -> str | None:
    if not source or source in keys:
        return source or None
    return next((key for key in keys if plain_heading(str(key)) == plain_heading(source)), None)


def is_network_file(start: str) -> bool:
    """By its first characters, whatever it is called."""
    return bool(re.match(r"\s*<(\?xml|!--|!DOCTYPE|graphml|gexf)", start) or _GML.match(start.lstrip()))


def read_network(path: Path, text: str, reading: Reading) -> LoadedGraph:
    try:
        network = _parse(text.rstrip())
        graph = from_networkx(network, reading.edge_direction or "follows", reading.fields)
    except MemoryError:
        raise
    except Exception as error:  # For a damaged file, networkx raises whatever its parser runs into.
        cause = error if isinstance(error, InputError) else f"not GraphML, GEXF or GML: {shown(str(error))}"
        line = getattr(error, "position", None) or re.findall(r"at \((\d+), \d+\)", str(error))
        raise InputError(f"{path}, line {line[0]}: {cause}" if line else f"{path}: {cause}") from None
    if network.is_directed() and reading.edge_direction is None:
        reading.warn(
            f"{path}: it does not say who follows whom, so it is read as: source follows target. "
            "Give --edge-direction follows, flows or mutual to settle it"
        )
    if loops := sum(one == other for one, other in network.edges()):
        reading.warn(f"{path}: {loops:,} self-loops are ignored")
    return graph


def _parse(text: str) -> Any:
    import networkx as nx

    if not text.lstrip().startswith("<"):
        # Without this, networkx refuses a repeated edge.
        if not re.search(r"\bmultigraph\s+1", text):
            text = re.sub(r"(?m)^\s*graph\s*\[", r"\g<0> multigraph 1 ", text, count=1)
        network = nx.parse_gml(text, label=None)
        nx.set_node_attributes(network, {node: node for node in network}, "id")
        labels = dict(network.nodes(data="label"))
        is_labelled = None not in labels.values() and len(set(labels.values())) == len(labels)
        return nx.relabel_nodes(network, labels) if is_labelled else network
    if "<!ENTITY" in text:
        raise InputError("XML entities are not read, since they can expand without bound")
    # The text is decoded already, so the encoding that it declares no longer holds.
    stream = io.BytesIO(re.sub(r"\A(\s*)<\?xml[^>]*>", r"\1", text).encode())
    with warnings.catch_warnings(action="ignore"):
        return nx.read_gexf(stream) if "<gexf" in text[:4096] else nx.read_graphml(stream)
