"""Puts a shard's parts together."""

from collections.abc import Callable
from dataclasses import dataclass

from scheduler.core.engine import Engine
from scheduler.core.network.live_graph import Part
from scheduler.service.clocks.arrivals import Arrivals
from scheduler.service.clocks.base import Clock
from scheduler.service.clocks.event import EventClock
from scheduler.service.clocks.merge import Merge
from scheduler.service.clocks.wall import WallClock
from scheduler.service.input.shard_input import ProcessInput, ShardInput
from scheduler.service.monitoring.metrics import Metrics, ShardMetrics
from scheduler.service.shard.commits import Commits
from scheduler.service.shard.loop import Loop
from scheduler.service.shard.memory import ShardMemory
from scheduler.service.shard.outbox import Outbox, PriorityOutbox
from scheduler.service.topology import Topology
from scheduler.transport.link import Source, StateLog, Writer


@dataclass(frozen=True)
class ShardSetup:
    index: int
    topology: Topology
    common: ProcessInput
    metrics: Metrics
    #: For the users of one shard among so many.
    new_engine: Callable[[Part], Engine]
    #: Is called after each short slice of work.
    beat: Callable[[], None]

    def new_memory(self, part: Part | None = None) -> ShardMemory:
        engine = self.new_engine(part or (self.index, self.topology.shards))
        return ShardMemory(
            engine, (Outbox if self.topology.clock == "event" else PriorityOutbox)(engine.settings.limits)
        )

    def loop(
        self,
        memory: ShardMemory,
        source: Source,
        writer: Writer,
        reported: ShardMetrics,
        log: StateLog | None = None,
    ) -> Loop:
        clock: Clock
        merge = Merge(source.partitions, memory.cursors)
        input_ = ShardInput(source, memory.engine, memory.cursors, self.common, reported)
        if self.topology.clock == "wall":
            arrivals = Arrivals(source, merge, input_.claims_of, memory.engine.is_active, memory.heard)
            clock = WallClock(memory.engine, source, merge, self.metrics, arrivals)
        else:
            clock = EventClock(memory.engine, source, merge, self.metrics, reported, self.topology.idle_after)
        commits = Commits(memory, writer, log, self.metrics, is_wall=clock.is_wall)
        return Loop(
            *(memory, clock, source, merge, input_, commits),
            shard_metrics=reported,
            writes_dead_letters=self.index == 0,
            beat=self.beat,
        )
