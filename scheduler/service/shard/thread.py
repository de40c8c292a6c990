"""A thread that serves one shard: fence the last owner, restore, and turn the loop until told to stop.

A thread never recovers from an error. Its clients and its memory are dropped, and a new thread starts from
what was committed.
"""

import logging
import sys
import threading
from collections.abc import Mapping
from contextlib import ExitStack, closing
from functools import partial

from scheduler.core.engine import Engine
from scheduler.core.units import SECOND
from scheduler.service.clocks.backlog import Backlog
from scheduler.service.clocks.base import now
from scheduler.service.group_state import checkpoint_log, erasure_key, kafka_writer, refuse_while_staging
from scheduler.service.monitoring.metrics import Metrics, ShardMetrics
from scheduler.service.shard.backlog_scan import BacklogScan
from scheduler.service.shard.claims_feed import ClaimsFeed
from scheduler.service.shard.commits import Committer
from scheduler.service.shard.loop import Loop
from scheduler.service.shard.merging import Merger
from scheduler.service.shard.served import ServedShard
from scheduler.service.shard.setup import ShardSetup
from scheduler.service.shard.state import ShardState
from scheduler.transport.interfaces import POLL_SIZE, Source, StateLog, Writer
from scheduler.transport.kafka.checkpoint_log import UnmergedError
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.pipes import PipeSource, PipeWriter

log = logging.getLogger(__name__)


class ShardThread(threading.Thread):
    """Serves one shard. Its public members are for the daemon's supervising thread."""

    def __init__(self, index: int, setup: ShardSetup, metrics: Metrics) -> None:
        super().__init__(name=f"shard-{index}", daemon=True)
        self._index, self._setup, self._metrics = index, setup, metrics
        self._stopping = False
        #: The heartbeat: set after each step of work. The supervisor clears it, to detect a stuck thread.
        self.progressed = True
        #: The error that ended the thread. None if the thread was asked to end, or its input ended.
        self.error: Exception | None = None
        #: What other threads may ask, while the shard is served.
        self.served: ServedShard | None = None
        self._scan: BacklogScan | None = None
        self._loop: Loop | None = None
        #: What writes standard output. None on Kafka.
        self.pipe: PipeWriter | None = None

    @property
    def unapplied(self) -> int:
        """About how many input messages are waiting."""
        return self._loop.reader.lag if self._loop else 0

    @property
    def serving(self) -> bool:
        return self.served is not None

    @property
    def outage(self) -> Exception | None:
        """The Schema Registry error that is blocking the input, or None."""
        decoded = self._loop.reader.decoded if self._loop else self._scan and self._scan.decoded
        return decoded.outage if decoded else None

    @property
    def committed_offsets(self) -> Mapping[int, int]:
        return self._loop.committer.committed_offsets if self._loop else {}

    def stop(self) -> None:
        """Ask the thread to end once the work in hand is committed. Does not wait."""
        self._stopping = True

    def run(self) -> None:
        try:
            with ExitStack() as cleanup:
                if cluster := self._setup.topology.cluster:
                    self._serve_kafka(cluster, cleanup)
                else:
                    self._serve_pipes(cleanup)
        except Exception as error:
            self.error = error
        finally:
            self.served = None

    def _serve_pipes(self, cleanup: ExitStack) -> None:
        topology, limits = self._setup.topology, self._setup.settings.limits
        state = self._setup.new_state((self._index, topology.shards), self._heartbeat)
        state.engine.make_editable()
        source = PipeSource(topology.input or sys.stdin.buffer, min(limits.messages_per_read, POLL_SIZE))
        cleanup.callback(source.finish)
        metrics = self._open_metrics(state.engine, cleanup)
        self.pipe = PipeWriter(topology.output or sys.stdout.buffer, source.line_of, shadow=topology.shadow)
        loop = self._start_loop(state, source, metrics, self.pipe)
        # A pipe stores no state, so a stop has to finish all that has been read from it.
        while not loop.finished:
            if self._stopping:
                source.finish()
                if outage := self.outage:
                    raise outage
            loop.turn()

    def _serve_kafka(self, cluster: Cluster, cleanup: ExitStack) -> None:
        setup, topology = self._setup, self._setup.topology
        stored = checkpoint_log(cluster, topology, setup.settings, self._index)
        key = partial(erasure_key, cluster, stored, self._heartbeat)
        new_state = partial(setup.new_state, (self._index, topology.shards), self._heartbeat, key)
        state, started = new_state(), now()
        refuse_while_staging(cluster, topology)
        writer = cleanup.enter_context(closing(kafka_writer(cluster, topology, stored, self._heartbeat)))
        writer.fence()
        try:
            state.restore(stored.read())
        except UnmergedError:
            log.info("Shard %d merges the state that reshard or import copied to it", self._index)
            state = new_state()
            Merger(setup, cluster, stored, self._heartbeat).run(state, writer)
        if self._index == 0:
            key()  # The other shards read it from this shard's first commit.
        state.engine.make_editable()
        self._metrics.restore_time.observe(seconds := (now() - started) / SECOND)
        log.info("Serving shard %d, restored in %.1f s", self._index, seconds)
        metrics = self._open_metrics(state.engine, cleanup)
        source = cleanup.enter_context(setup.open_input(cluster, state, metrics))
        self._scan, backlog = setup.new_scan(cluster), None
        if self._scan and not (backlog := self._scan.run(source, state.cursors, metrics, self._goes_on)):
            return
        loop = self._start_loop(state, source, metrics, writer, stored, backlog)
        cleanup.callback(loop.committer.close)
        while not self._stopping:
            loop.turn()
        loop.committer.start()
        loop.committer.wait()

    def _open_metrics(self, engine: Engine, cleanup: ExitStack) -> ShardMetrics:
        metrics = ShardMetrics(self._metrics, self._index, engine)
        cleanup.callback(metrics.close)
        cleanup.callback(metrics.sample)
        return metrics

    def _start_loop(
        self,
        state: ShardState,
        source: Source,
        metrics: ShardMetrics,
        writer: Writer,
        stored: StateLog | None = None,
        backlog: Backlog | None = None,
    ) -> Loop:
        reader = self._setup.new_reader(state, source, metrics, backlog)
        has_feed = self._index == 0 and self._setup.topology.claims_topic
        feed = ClaimsFeed(state.engine.view) if has_feed else None
        self._loop = Loop(state, reader, Committer(state, reader, writer, stored, feed))
        self.served = ServedShard(self._index, state, self._loop)
        return self._loop

    def _goes_on(self) -> bool:
        self._heartbeat()
        return not self._stopping

    def _heartbeat(self) -> None:
        self.progressed = True
