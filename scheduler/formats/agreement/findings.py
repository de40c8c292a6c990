"""Mismatches between inputs, and their warnings, which a recording and a stream share."""

import time
from dataclasses import dataclass, replace

import pyarrow as pa
import pyarrow.compute as pc

from scheduler.core.arrays import Texts, texts
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.units import DAY
from scheduler.formats.limits import shown
from scheduler.formats.times import format_duration, format_time

#: Times before 1980, or more than five years ahead, are more likely a wrong unit or a slip than the truth.
_EARLIEST, _FURTHEST_AHEAD = 3_652 * DAY, 1_826 * DAY

SAME_IDS = "Check that both spell ids alike, and choose the column with --field user=NAME"
SAME_CLAIMS = "Check that both name claims alike, and choose the column with --field claim=NAME"
SAME_LINKS = "A link must be among the appearances of the --catalogue or of an earlier prebunk event"


@dataclass(frozen=True)
class Overlap:
    """How many of one input's ids are in another."""

    #: Names for the ids and for the other input, such as "sharers" and "the graph".
    what: str
    where: str
    found: int
    total: int
    #: Examples: an id that was not found, and one that the other input has instead.
    missing: str | None
    other: str | None
    remedy: str

    @property
    def is_none(self) -> bool:
        return self.total > 0 and not self.found

    @property
    def is_few(self) -> bool:
        return 2 * self.found < self.total

    def __str__(self) -> str:
        count = f"only {self.found:,}" if self.found else "none"
        ours = "" if self.missing is None else f": {shown(self.missing)} is not"
        theirs = "" if self.other is None else f", and {self.where} has such as {shown(self.other)}"
        return f"{count} of {self.total:,} {self.what} are in {self.where}{ours}{theirs}. {self.remedy}"


def overlap(what: str, ids: Texts, where: str, others: Texts, remedy: str) -> Overlap:
    """`ids` are distinct."""
    # Arrow hashes the second argument, so the larger input goes first.
    common = others.filter(pc.is_in(others, ids)).unique()
    missing = ids.filter(pc.invert(pc.is_in(ids, common)))
    other = first_of(others[:1_000].filter(pc.invert(pc.is_in(others[:1_000], common)))) or first_of(others)
    return Overlap(what, where, len(common), len(ids), first_of(missing), other, remedy)


def in_graph(what: str, ids: Texts, graph: LoadedGraph, added: Texts | None = None) -> Overlap:
    """`added` are the users that `follow` events bring."""
    users = graph.ids if added is None or not len(added) else pa.concat_arrays([graph.ids, added])
    found = overlap(what, ids, "the graph", users, SAME_IDS)
    return replace(found, remedy=node_attribute_hint(graph, ids, found.found) or SAME_IDS)


def node_attribute_hint(graph: LoadedGraph, ids: Texts, found: int) -> str | None:
    """The remedy, if an attribute of the graph's nodes has more of these ids than the `found` so far."""
    names = graph.other_names
    counts = {key: pc.sum(pc.is_in(ids, texts(values)), min_count=0).as_py() for key, values in names.items()}
    best = max(counts, key=counts.__getitem__, default=None)
    if best is None or counts[best] <= found:
        return None
    flag = f"node={best}" if best.isidentifier() else shown(f"node={best}")
    return f"{counts[best]:,} of them match its nodes' attribute {shown(best)}: give --field {flag}"


def first_of(ids: Texts) -> str | None:
    return str(ids[0].as_py()) if len(ids) else None


def time_warning(earliest: int, latest: int) -> str | None:
    if earliest >= _EARLIEST and latest <= time.time_ns() // 1000 + _FURTHEST_AHEAD:
        return None
    date = earliest if earliest < _EARLIEST else latest
    return (
        f"an event is dated {format_time(date)}, which is implausible. "
        "Check the unit of the times, and choose the column with --field time=NAME"
    )


def ttl_warning(claim: str, gap: int, ttl: int) -> str:
    return (
        f"the claim {shown(claim)} is shared again after {gap / DAY:,.3g} days, which outlasts --claim-ttl "
        f"{format_duration(ttl)}. By then it is forgotten, and its prebunks go out again; lengthen the TTL"
    )
