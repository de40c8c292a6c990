"""A thread that serves one shard: fence the last owner, restore, and turn the loop until told to stop.

A thread never recovers from an error. Its clients and its memory are dropped, and a new thread starts from
what was committed.
"""

import logging
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import ExitStack, closing

from scheduler.core.engine import Engine
from scheduler.core.network.live_graph import Part
from scheduler.core.planning.explain import Explanation
from scheduler.core.units import SECOND
from scheduler.service.clocks.base import now
from scheduler.service.group_state import checkpoint_log, refuse_while_resharding
from scheduler.service.input.shard_input import ProcessInput
from scheduler.service.monitoring.metrics import Metrics, ShardMetrics
from scheduler.service.shard.inheritance import take_in
from scheduler.service.shard.loop import Loop
from scheduler.service.shard.questions import Questions
from scheduler.service.shard.setup import ShardSetup
from scheduler.service.shard.takeover import open_writer, reading
from scheduler.service.topology import Topology
from scheduler.transport.kafka.checkpoint_log import InheritedError
from scheduler.transport.kafka.cluster import Cluster
from scheduler.transport.pipes import PipeSource, PipeWriter

log = logging.getLogger(__name__)


class ShardThread(threading.Thread):
    """The public members are for the thread that supervises it."""

    def __init__(
        self,
        index: int,
        new_engine: Callable[[Part], Engine],
        common: ProcessInput,
        topology: Topology,
        metrics: Metrics,
    ) -> None:
        super().__init__(name=f"shard-{index}", daemon=True)
        self.serving = False
        #: Set at each step, for the supervisor to clear.
        self.progressed = True
        #: What ended the thread, unless it was asked to end or its input did.
        self.error: Exception | None = None
        self._setup = ShardSetup(index, topology, common, metrics, new_engine, self._beat)
        self._loop: Loop | None = None
        self._stopping = False
        self._questions = Questions()

    @property
    def outage(self) -> Exception | None:
        """Why the input is held up, while it is."""
        return self._loop.outage if self._loop else None

    def stop(self) -> None:
        """End once the work in hand is committed."""
        self._stopping = True

    def explain(self, user: str) -> Future[Explanation | None]:
        return self._questions.ask(user)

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
            self.serving = False

    def _serve_pipes(self, cleanup: ExitStack) -> None:
        topology, memory = self._setup.topology, self._setup.new_memory()
        memory.engine.make_editable()
        source = PipeSource(topology.input or sys.stdin.buffer)
        writer = PipeWriter(topology.output or sys.stdout.buffer)
        cleanup.callback(source.finish)
        self._loop = loop = self._setup.loop(
            memory, source, writer, self._report(memory.engine, None, cleanup)
        )
        self.serving = True
        # Nothing is remembered, so a stop must see through all that has been taken from the pipe.
        while not loop.finished:
            if self._stopping:
                source.finish()
                if loop.outage:
                    raise loop.outage
            self._turn(loop, memory.engine)

    def _serve_kafka(self, cluster: Cluster, cleanup: ExitStack) -> None:
        setup, topology, memory, started = self._setup, self._setup.topology, self._setup.new_memory(), now()
        refuse_while_resharding(cluster, topology)
        state = checkpoint_log(cluster, topology, memory.engine.settings, setup.index)
        writer = cleanup.enter_context(closing(open_writer(cluster, topology, state, self._beat)))
        try:
            memory.restore(state.read(), self._beat)
        except InheritedError:
            log.info("Shard %d takes in the state that reshard left to it", setup.index)
            memory = take_in(setup, cluster, state, writer)
        memory.engine.make_editable()
        took = now() - started
        log.info("Serving shard %d, restored in %.1f s", setup.index, took / SECOND)
        reported = self._report(memory.engine, took, cleanup)
        source = cleanup.enter_context(reading(cluster, topology, memory.cursors, reported))
        self._loop = loop = setup.loop(memory, source, writer, reported, state)
        cleanup.callback(loop.close)
        self.serving = True
        while not self._stopping:
            self._turn(loop, memory.engine)
        loop.commit()

    def _report(self, engine: Engine, restore_took: int | None, cleanup: ExitStack) -> ShardMetrics:
        reported = self._setup.metrics.shard_acquired(self._setup.index, engine, restore_took)
        cleanup.callback(reported.released)
        cleanup.callback(reported.sample)
        return reported

    def _turn(self, loop: Loop, engine: Engine) -> None:
        loop.turn(may_wait=not self._questions)
        self._questions.work(engine)

    def _beat(self) -> None:
        self.progressed = True
