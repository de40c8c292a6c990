"""A thread that serves one shard: fence the last owner, restore, and turn the loop until told to stop.

A thread never recovers from an error. Its clients and its memory are dropped, and a new thread starts from
what was committed.
"""

import logging
import queue
import sys
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, closing

from scheduler.core.engine import Engine
from scheduler.core.ledger.saved import SavedLedger
from scheduler.core.planning.explain import Explanation
from scheduler.core.units import SECOND
from scheduler.formats.state.checkpoints import Cursor, decode_checkpoint
from scheduler.service.clocks.base import Clock, now
from scheduler.service.clocks.event import EventClock
from scheduler.service.clocks.merge import Merge
from scheduler.service.clocks.wall import WallClock
from scheduler.service.group_state import checkpoint_log
from scheduler.service.input.shard_input import Files, ShardInput
from scheduler.service.monitoring.metrics import Metrics, ShardMetrics
from scheduler.service.shard.loop import Loop
from scheduler.service.shard.outbox import Outbox
from scheduler.service.shard.takeover import open_writer, reading
from scheduler.service.topology import Topology
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.link import Source, Writer
from scheduler.transport.pipes import PipeSource, PipeWriter

log = logging.getLogger(__name__)


class ShardThread(threading.Thread):
    """The public members are for the thread that supervises it."""

    def __init__(
        self,
        index: int,
        new_engine: Callable[[int], Engine],
        files: Files,
        topology: Topology,
        metrics: Metrics,
    ) -> None:
        super().__init__(name=f"shard-{index}", daemon=True)
        self.serving = False
        #: Set at each step, for the supervisor to clear.
        self.progressed = True
        #: What ended the thread, unless it was asked to end or its input did.
        self.error: Exception | None = None
        self._index, self._new_engine, self._topology, self._metrics = index, new_engine, topology, metrics
        self._files = files
        self._input: ShardInput | None = None
        self._stopping = False
        self._questions: queue.SimpleQueue[tuple[str, Future[Explanation | None]]] = queue.SimpleQueue()

    @property
    def outage(self) -> Exception | None:
        """Why the input is held up, while it is."""
        return self._input.source.outage if self._input else None

    def stop(self) -> None:
        """End once the work in hand is committed."""
        self._stopping = True

    def explain(self, user: str) -> Future[Explanation | None]:
        answer: Future[Explanation | None] = Future()
        self._questions.put((user, answer))
        return answer

    def run(self) -> None:
        try:
            with ExitStack() as cleanup:
                engine = self._new_engine(self._index)
                outbox = Outbox(in_order=self._topology.clock == "event")
                if self._topology.cluster:
                    self._serve_kafka(self._topology.cluster, engine, outbox, cleanup)
                else:
                    self._serve_pipes(engine, outbox, cleanup)
        except Exception as error:
            self.error = error
        finally:
            self.serving = False

    def _serve_pipes(self, engine: Engine, outbox: Outbox, cleanup: ExitStack) -> None:
        source = PipeSource(self._topology.input or sys.stdin.buffer)
        writer = PipeWriter(self._topology.output or sys.stdout.buffer)
        cleanup.callback(source.finish)
        reported = self._report(engine, None, cleanup)
        loop = self._loop(engine, source, Merge(source.partitions, {}), outbox, writer, reported)
        # Nothing is remembered, so a stop must see through all that has been taken from the pipe.
        while not loop.finished:
            if self._stopping:
                source.finish()
                if self.outage:
                    raise self.outage
            self._turn(loop, engine)

    def _serve_kafka(self, cluster: Cluster, engine: Engine, outbox: Outbox, cleanup: ExitStack) -> None:
        topology, started = self._topology, now()
        state = checkpoint_log(cluster, topology, engine.settings, self._index)
        writer = cleanup.enter_context(closing(open_writer(cluster, topology, state, self._beat)))
        cursors: dict[int, Cursor] = {}

        def states() -> Iterator[SavedLedger]:
            for checkpoint in map(decode_checkpoint, state.read()):
                cursors.update(checkpoint.cursors)
                outbox.restore(checkpoint.queued, checkpoint.owed)
                self._beat()
                yield checkpoint.state

        outbox.add(engine.restore(states()))
        took = now() - started
        log.info("Serving shard %d, restored in %.1f s", self._index, took / SECOND)
        reported = self._report(engine, took, cleanup)
        source = cleanup.enter_context(reading(cluster, topology, cursors, reported))
        loop = self._loop(engine, source, Merge(source.partitions, cursors), outbox, writer, reported)
        while not self._stopping:
            self._turn(loop, engine)
        loop.commit()

    def _report(self, engine: Engine, restore_took: int | None, cleanup: ExitStack) -> ShardMetrics:
        reported = self._metrics.shard_acquired(self._index, engine, restore_took)
        cleanup.callback(reported.released)
        cleanup.callback(reported.sample)
        return reported

    def _loop(
        self,
        engine: Engine,
        source: Source,
        merge: Merge,
        outbox: Outbox,
        writer: Writer,
        reported: ShardMetrics,
    ) -> Loop:
        clock: Clock
        if self._topology.clock == "wall":
            clock = WallClock(engine, source, merge, self._metrics)
        else:
            clock = EventClock(engine, source, merge, self._metrics, reported, self._topology.idle_after)
        self._input = ShardInput(source, engine, self._files, self._topology, reported)
        self.serving = True
        return Loop(
            *(engine, clock, source, merge, outbox, writer, self._input),
            metrics=self._metrics,
            shard_metrics=reported,
            writes_dead_letters=self._index == 0,
            beat=self._beat,
        )

    def _turn(self, loop: Loop, engine: Engine) -> None:
        loop.turn()
        while not self._questions.empty():
            user, answer = self._questions.get()
            answer.set_result(engine.explain(user))

    def _beat(self) -> None:
        self.progressed = True
