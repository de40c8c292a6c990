"""Builds a shard's parts. This is the one place that chooses between the wall clock and the event clock."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager
from typing import NamedTuple

from scheduler.core.arrays import Texts
from scheduler.core.engine import Engine
from scheduler.core.events import Content
from scheduler.core.network.live_graph import ShardId
from scheduler.core.network.loaded_graph import LoadedGraph
from scheduler.core.settings import Settings
from scheduler.core.units import NEVER
from scheduler.formats.messages.decoding import EventDecoder
from scheduler.service.clocks.backlog import Backlog
from scheduler.service.clocks.base import Clock, now
from scheduler.service.clocks.event import EventClock
from scheduler.service.clocks.merge import Merge
from scheduler.service.clocks.wall import WallClock
from scheduler.service.input.decoding import DecodedSource, MessageDecoder
from scheduler.service.input.resolving import Resolver
from scheduler.service.monitoring.metrics import ShardMetrics
from scheduler.service.shard.backlog_scan import BacklogScan
from scheduler.service.shard.outbox import Outbox, PriorityOutbox
from scheduler.service.shard.reader import Reader
from scheduler.service.shard.state import ShardState
from scheduler.service.topology import Topology
from scheduler.transport.interfaces import Source
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.kafka.source import KafkaSource


class _ClockMode(NamedTuple):
    """All that `--clock` changes."""

    clock: type[Clock]
    outbox: type[Outbox]
    #: As in `ShardState`.
    present: Callable[[], int]
    #: Whether the engine defers large accounts' followers and keeps checkpoints small, to cut latency.
    low_latency: bool
    #: Whether a pipe's line with no time is dated when it is read, which would be wrong for a recording.
    dates_pipe_lines: bool
    #: Whether a shard first scans the input that is waiting for it, for whatever stops a delivery.
    scans_backlog: bool


_MODES = {
    "wall": _ClockMode(
        WallClock, PriorityOutbox, now, low_latency=True, dates_pipe_lines=True, scans_backlog=True
    ),
    "event": _ClockMode(
        EventClock, Outbox, lambda: NEVER, low_latency=False, dates_pipe_lines=False, scans_backlog=False
    ),
}


class ShardSetup:
    """What all the shards of a process are built from: its options, and the files that it loaded."""

    def __init__(
        self,
        graph: LoadedGraph,
        settings: Settings,
        guarded: Texts | None,
        catalogue: Mapping[str, Content],
        topology: Topology,
    ) -> None:
        self._graph, self._guarded, self._catalogue = graph, guarded, catalogue
        self.settings, self.topology, self._mode = settings, topology, _MODES[topology.clock]
        is_dated = topology.cluster is not None or self._mode.dates_pipe_lines
        events = EventDecoder(topology.reading, topology.registry)
        self._decoder = MessageDecoder(events, dates_by_timestamp=is_dated)

    def new_state(
        self, shard: ShardId, heartbeat: Callable[[], None], erasure_key: Callable[[], bytes] = bytes
    ) -> ShardState:
        """A pipe stores no hashes of erased ids, and so needs no `erasure_key`."""
        engine = Engine(
            *(self._graph, self.settings, self._guarded),
            shard=shard,
            catalogue=self._catalogue,
            incremental=self.topology.cluster is not None,
            outcomes=True,
            low_latency=self._mode.low_latency,
            erasure_key=erasure_key,
        )
        return ShardState(engine, self._mode.outbox(self.settings.limits), heartbeat, self._mode.present)

    def new_reader(
        self, state: ShardState, source: Source, metrics: ShardMetrics, backlog: Backlog | None = None
    ) -> Reader:
        """Build the reader that applies `source` to `state`, which must be restored already."""
        resolver = Resolver(state.engine, self._graph, self._guarded, self._catalogue, metrics)
        clock = self._mode.clock(
            *(state.engine, source, Merge(source.partitions, state.cursors), metrics),
            stored_watermark=state.watermark,
            claims_of=resolver.claims_of,
            idle_after=self.topology.idle_after,
            backlog=backlog,
        )
        return Reader(state, DecodedSource(source, self._decoder), clock, resolver)

    def new_scan(self, cluster: Cluster) -> BacklogScan | None:
        """None on the event clock, where what was decided before an event goes out, as in a replay."""
        if not self._mode.scans_backlog:
            return None
        return BacklogScan(cluster, self.topology.input_topic, self._decoder)

    @contextmanager
    def open_input(self, cluster: Cluster, state: ShardState, metrics: ShardMetrics) -> Iterator[KafkaSource]:
        """Open the input topic at the offsets in `state.cursors`, moving any that the topic no longer has."""
        with closing(KafkaSource(cluster, self.topology.input_topic, metrics)) as source:
            source.start(state.cursors)
            yield source
